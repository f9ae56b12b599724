# Each edge keeps evenly spaced readings, at its own rate and phase.
_target_: torch_gtsp.data.masks.clocks
_partial_: true
share: 0.9
