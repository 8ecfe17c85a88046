# @package _global_
# A soft block with stiff patterns by cell, in large stretch, shear and mild compression.
defaults:
  - override /model: multigrid

case:
  _target_: dcrm.cases.Hyperelastic
  physics:
    _target_: dcrm.physics.NeoHookean
    poisson_ratio: 0.3
  resolution: 81
  dim: null  # 3 for volumes
  train_samples: 600
  validation_samples: 8
  test_samples: 24
  resample: false  # true draws the training samples anew for each pass
  contrast: 100
  features: [0.05, 0.15]  # as shares of the side
  stretch: [-0.1, 0.6]
  shear: [-0.3, 0.3]

monitor:
  samples: 4  # each takes a Newton solve
