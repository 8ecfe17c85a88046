# @package _global_
# Darcy flow, as in the benchmark of the Fourier neural operator.
defaults:
  - override /model: multigrid

case:
  _target_: dcrm.cases.Darcy
  resolution: 85
  dim: null  # 3 for volumes
  train_samples: 1000
  validation_samples: 32
  test_samples: 200
  resample: false  # true draws the training samples anew for each pass
  low: 3
  high: 12
  distribution: two_phase  # two_phase or lognormal
  domain: rectangle  # rectangle, l_shape or holes
