# The rate rises over this share of the steps, and decays to zero at the last.
_target_: torch_gtsp.training.WarmupCosine
_partial_: true
warmup: 0.05
