# @package _global_
# Minimises the validation error over what the command line gives, such as
# 'trainer.learning_rate=tag(log,interval(1e-3,1e-1))'.
defaults:
  - override /hydra/sweeper: torch_gtsp_optuna
  - override /hydra/sweeper/sampler: seeded_tpe

hydra:
  mode: MULTIRUN
  sweeper:
    direction: minimize
    n_trials: 20
    n_jobs: 1
