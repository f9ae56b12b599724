# Heat flow in the Intel lab. original=PATH reads the lab's own data.txt.gz.
_target_: torch_gtsp.data.datasets.heat
steps: 864
original: null
