_target_: own_models.Level
steps: 20
notes: null
