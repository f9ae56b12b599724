# Stops when val/error has not improved for some epochs.
early_stopping:
  _target_: lightning.pytorch.callbacks.EarlyStopping
  monitor: val/error
  patience: 5
  check_on_train_epoch_end: false
