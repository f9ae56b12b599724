_target_: torch_gtsp.training.make_trainer
accelerator: cpu
# More than one runs data-parallel processes, each with its own draws.
devices: 1
# null leaves these two to the model.
steps: null
learning_rate: null
# Any of csv and tensorboard.
loggers: [csv]
log_every: 10
# Seconds between saves of the state from which a killed run resumes.
save_seconds: 10

# Any other argument of Lightning's Trainer may be set as well. null leaves its default.
max_epochs: null
max_steps: null
precision: null
gradient_clip_val: null
accumulate_grad_batches: null
fast_dev_run: null
