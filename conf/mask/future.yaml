# The last steps of every edge: a share of the cells, or else a number of steps.
_target_: torch_gtsp.data.masks.future
_partial_: true
share: 0.1
length: null
