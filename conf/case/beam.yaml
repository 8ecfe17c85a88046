# @package _global_
# A cantilever with a bore: eight moduli, and the load's direction.
defaults:
  - override /model: modes

case:
  _target_: dcrm.cases.Beam
  resolution: 33
  train_samples: 250
  validation_samples: 32
  test_samples: 64
