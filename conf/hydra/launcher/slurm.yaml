defaults:
  - submitit_slurm
  - resources
  - _self_

array_parallelism: 32
