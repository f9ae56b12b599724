_target_: torch_gtsp.models.NetworkImputer
base: linear
steps: 400
network:
  _target_: nets.ThreeFilters
  channels: 16
