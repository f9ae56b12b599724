dataset:
  _target_: torch_gtsp.data.datasets.synthetic
  steps: 24
  edges: 6
  gradient: 1.0
  conserved: 1.0
  periodic: 1.0
  noise: 0.05
  seed: 0
mask:
  _target_: torch_gtsp.data.masks.points
  _partial_: true
  share: 0.5
model:
  _target_: torch_gtsp.models.FilterNet
  filters:
  - polynomial
  - coefficient
  - subdivision
  - solve
  channels: 8
  blocks: 3
  degree: 2
  harmonic_weight: 0.05
  steps: 10
  learning_rate: 0.01
loss: null
optimizer: null
scheduler: null
callbacks: null
logger: null
metrics: null
trainer:
  _target_: torch_gtsp.training.make_trainer
  accelerator: cpu
  devices: 1
  steps: null
  learning_rate: null
  loggers: []
  log_every: 10
  save_seconds: 10
  max_epochs: null
  max_steps: null
  precision: null
  gradient_clip_val: null
  accumulate_grad_batches: null
  fast_dev_run: null
batch_size: null
seed: 0
split_seed: 1
signal: real
validation: 0.1
output_dir: run-0.3.0
resume: true
