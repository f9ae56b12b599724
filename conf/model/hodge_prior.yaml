_target_: torch_gtsp.models.HodgePrior
# How many patterns over time the whole network may share.
rank: 12
# screened leaves out the readings that look faulty; all learns from every one.
trust: screened
# The most rounds of chained regressions, which stop sooner once they no longer help.
rounds: 6
# Whether to fit the Gaussian process even on a table that the regressions can fill.
process: false
