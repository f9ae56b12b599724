_target_: torch_gtsp.models.TimeOfDay
