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
