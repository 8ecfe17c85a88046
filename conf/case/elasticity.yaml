# @package _global_
# A two-phase plate, clamped on the left and loaded on the right.
defaults:
  - override /model: multigrid

case:
  _target_: dcrm.cases.Cantilever
  physics:
    _target_: dcrm.physics.Elasticity
    plane: stress  # stress or strain
    poisson_ratio: 0.3
  resolution: 65
  dim: null  # 3 for volumes
  train_samples: 500
  validation_samples: 32
  test_samples: 200
  resample: false  # true draws the training samples anew for each pass
  low: 1
  high: 10
  domain: rectangle  # rectangle, l_shape or holes
