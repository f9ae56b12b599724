# The rate is trainer.learning_rate, or else the model's.
_target_: torch.optim.Adam
_partial_: true
weight_decay: 0.0
