_target_: torch_gtsp.models.FilterNet
# Any of the four kinds of filter.
filters: [polynomial, coefficient, subdivision, solve]
channels: 8
blocks: 3
degree: 2
# The price of the harmonic part in the Hodge-learning loss. 0 leaves a plain fit.
harmonic_weight: 0.05
steps: 400
learning_rate: 0.01
