# @package _global_
# Which molecules are mutagenic. The mask's share is that of the graphs that are kept for the test.
defaults:
  - override /dataset: tu
  - override /model: cell_network

mask:
  share: 0.1
