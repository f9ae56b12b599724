defaults:
  - _self_
  - dataset: currency
  - mask: points
  - model: hodge_prior
  - loss: null
  - optimizer: null
  - scheduler: null
  - callbacks: null
  - logger: null
  - trainer: cpu
  - experiment: null
  - sweep: null
  - override hydra/job_logging: none

# Unless their groups choose others: the model's own loss, Adam, a warm-up and a cosine decay, no
# callbacks, and the loggers in trainer.loggers.
loss: null
optimizer: null
scheduler: null
callbacks: null
logger: null
# More scores, as {NAME: {_target_: a metric of torchmetrics}}.
metrics: null
# The windows or graphs in a batch, for a model that takes batches. null leaves it to the model.
batch_size: null

seed: 0
# Decides the test and validation cells. null follows seed.
split_seed: null
# real; count for whole numbers that are never negative; ratio for rates that multiply along a path.
signal: real
# The share of the cells left by the mask that is kept from training, to choose settings by.
validation: 0.1
# null makes a new folder under outputs/, or under multirun/ for a sweep.
output_dir: null
# Carry on from where an unfinished run with the same data and settings stopped in output_dir.
resume: true

hydra:
  job:
    name: gtsp
    chdir: false
  output_subdir: null
  sweep:
    dir: ${output_dir}
