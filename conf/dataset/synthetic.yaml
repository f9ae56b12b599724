# Made-up hourly flows on a grid of streets. steps=0 gives a static table.
_target_: torch_gtsp.data.datasets.synthetic
steps: 240
edges: 60
gradient: 1.0
conserved: 1.0
periodic: 1.0
noise: 0.05
seed: 0
