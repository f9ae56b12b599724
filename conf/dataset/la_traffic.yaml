# Traffic on the roads of Los Angeles, with features. Most roads have no meter.
_target_: torch_gtsp.data.datasets.la_traffic
