# Saves the mean of the weights at the start of each of the last epochs.
swa:
  _target_: lightning.pytorch.callbacks.StochasticWeightAveraging
  swa_lrs: 1.0e-4  # from then on, the rate moves to this one
  swa_epoch_start: 0.8  # a share of the epochs
