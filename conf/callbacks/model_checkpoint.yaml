# Keeps the epoch with the least val/error, which then becomes the run's model.
model_checkpoint:
  _target_: lightning.pytorch.callbacks.ModelCheckpoint
  monitor: val/error
  dirpath: checkpoints
  save_on_train_epoch_end: false
