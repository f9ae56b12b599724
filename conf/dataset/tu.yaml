# Graphs to classify, with a face in each ring of at most so many nodes.
_target_: torch_gtsp.data.datasets.tu
name: MUTAG
rings: 6
