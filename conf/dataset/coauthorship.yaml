# @package _global_
# Citations of joint papers, which are counts.
dataset:
  _target_: torch_gtsp.data.datasets.coauthorship
signal: count
