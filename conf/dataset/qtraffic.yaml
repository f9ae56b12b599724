# Speeds in Beijing, from your own copy of Q-Traffic.
_target_: torch_gtsp.data.datasets.qtraffic
path: null
links: 500
steps: 1344
center: null
