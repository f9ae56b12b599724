defaults:
  - tntp
  - _self_

city: sioux_falls
