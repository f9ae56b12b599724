# Heat flow in the Intel lab. original=PATH reads the lab's own data.txt.gz.
_target_: torch_gtsp.data.datasets.heat
steps: 864
original: null
# true points each edge with its mean flow, which gives away the sign of a hidden edge.
orient: false
