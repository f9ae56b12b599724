defaults:
  - tpe
  - _self_

seed: 0
