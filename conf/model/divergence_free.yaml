_target_: torch_gtsp.models.DivergenceFree
ridge: 0.01
