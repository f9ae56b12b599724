# Scattered cells.
_target_: torch_gtsp.data.masks.points
_partial_: true
share: 0.9
