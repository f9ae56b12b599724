defaults:
  - tntp
  - _self_

city: barcelona
