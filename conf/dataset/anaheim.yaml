defaults:
  - tntp
  - _self_

city: anaheim
