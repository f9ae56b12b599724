tensorboard:
  _target_: lightning.pytorch.loggers.TensorBoardLogger
  save_dir: logs
  name: tensorboard
