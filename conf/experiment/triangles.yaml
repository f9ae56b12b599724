# @package _global_
# The citation counts of 30% of the triples of authors.
defaults:
  - override /dataset: coauthorship
  - override /model: total_variation

dataset:
  k: 2
mask:
  share: 0.3
metrics:
  within_10_percent:
    _target_: torch_gtsp.training.ShareWithin
    tolerance: 0.1
