# @package _global_
# Citations of joint papers, which are counts.
dataset:
  _target_: torch_gtsp.data.datasets.coauthorship
  # The dimension of the cells: 1 for pairs of authors, and 2 for triples.
  k: 1
signal: count
