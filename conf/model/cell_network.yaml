# Classifies graphs, as in experiment=mutag.
_target_: torch_gtsp.models.CellNetwork
out_channels: 2
channels: 32
layers: 3
dim: 2
reduce: sum
dropout: 0.5
attention: false
