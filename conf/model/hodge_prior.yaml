_target_: torch_gtsp.models.HodgePrior
# How many patterns over time the whole network may share.
rank: 12
# screened leaves out the readings that look faulty; all learns from every one.
trust: screened
