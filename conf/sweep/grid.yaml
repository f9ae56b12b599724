# @package _global_
# Every combination of the values on the command line. The same as -m.
hydra:
  mode: MULTIRUN
