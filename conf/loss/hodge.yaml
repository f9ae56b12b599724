# The misfit on the hidden cells, plus a price on the harmonic part of the filled flows.
_target_: torch_gtsp.nn.HodgeLearningLoss
fidelity: 1.0
harmonic_weight: 0.05
