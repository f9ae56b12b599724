# Power on the European grid, with features.
_target_: torch_gtsp.data.datasets.eu_power
