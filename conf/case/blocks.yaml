# @package _global_
# The thermal block: nine conductivities.
defaults:
  - override /model: modes

case:
  _target_: dcrm.cases.ThermalBlock
  resolution: 127
  train_samples: 250
  validation_samples: 32
  test_samples: 64
