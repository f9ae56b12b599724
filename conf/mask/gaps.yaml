# Outages, each of a fixed number of steps.
_target_: torch_gtsp.data.masks.gaps
_partial_: true
share: 0.3
length: 24
