# Your own table. Set the reader's options only where a message asks for one.
_target_: torch_gtsp.data.datasets.file
path: null
encoding: null
delimiter: null
sheet: null
decimal: null
missing: null
dates: null
timezone: null
duplicates: null
time_column: null
source_column: null
target_column: null
flow_column: null
features: null
