# @package _global_
# Outages of four hours in the heat flows.
defaults:
  - override /dataset: heat
  - override /mask: gaps
