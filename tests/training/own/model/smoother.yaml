_target_: own_models.Smoother
hidden: 8
