# Whole edges.
_target_: torch_gtsp.data.masks.edges
_partial_: true
share: 0.3
