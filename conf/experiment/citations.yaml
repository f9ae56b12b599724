# @package _global_
# Half of the citation counts.
defaults:
  - override /dataset: coauthorship
  - override /mask: edges

mask:
  share: 0.5
