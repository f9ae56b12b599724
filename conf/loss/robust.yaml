# Cauchy's loss, which a few bad readings can't dominate.
_target_: torch_gtsp.nn.RobustLoss
# The error that pulls hardest. null follows the median absolute error.
scale: null
