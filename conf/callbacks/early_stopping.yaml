early_stopping:
  _target_: lightning.pytorch.callbacks.EarlyStopping
  monitor: val/objective
  patience: 5  # evaluations
  min_delta: 0.0
