_target_: torch_gtsp.models.FlowNet
channels: 16
# Each round passes messages and then solves.
rounds: 3
steps: 240
learning_rate: 0.02
# The share of the known values that a training step hides and asks for.
hidden_share: 0.25
weight_decay: 1.0
