# @package _global_
# Adam on gradients that are clipped to one small norm.
optimizer:
  _target_: dcrm.optim.ClippedAdam
  betas: [0.9, 0.99]
  eps: 1.0e-15  # the clipped gradients are far smaller than the usual 1e-8
