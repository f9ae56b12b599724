# Whole edges.
_target_: torch_gtsp.data.masks.hide_edges
_partial_: true
share: 0.3
