defaults:
  - tntp
  - _self_

city: chicago_regional
