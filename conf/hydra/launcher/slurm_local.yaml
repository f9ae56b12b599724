# The jobs of hydra/launcher=slurm, as processes on this machine.
defaults:
  - submitit_local
  - resources
