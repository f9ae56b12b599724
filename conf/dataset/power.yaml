# Hourly electricity interchange, from the US EIA.
_target_: torch_gtsp.data.datasets.power
