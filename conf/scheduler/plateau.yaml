# Lowers the rate when val/error has not improved for some epochs.
_target_: torch.optim.lr_scheduler.ReduceLROnPlateau
_partial_: true
factor: 0.5
patience: 2
