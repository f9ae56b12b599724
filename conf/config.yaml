defaults:
  - _self_
  - dataset: currency
  - mask: points
  - model: hodge_prior
  - trainer: cpu
  - experiment: null
  - sweep: null
  - override hydra/job_logging: none

seed: 0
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
