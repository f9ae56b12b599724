defaults:
  - dataset: synthetic
  - mask: points
  - model: filter_net
  - optimizer: adamw
  - callbacks: early_stopping
  - trainer: cpu
  - _self_

seed: 0
width: 4

dataset:
  steps: 48
  edges: 12
mask:
  share: 0.3
model:
  channels: ${width}
  blocks: 1
trainer:
  steps: 20
  default_root_dir: ${hydra:runtime.output_dir}

hydra:
  searchpath:
    - pkg://torch_gtsp.conf
