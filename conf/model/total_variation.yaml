_target_: torch_gtsp.models.LeastVariation
# What neighbouring cells share: cofaces, faces or both.
through: cofaces
