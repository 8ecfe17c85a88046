# @package _global_
# Random media of two or three phases, by cell, for effective properties. Trained small, the model
# serves any size.
defaults:
  - override /model: blocks

case:
  _target_: dcrm.cases.Porous
  resolution: 33
  dim: null  # 3 unless the resolution says otherwise; with 2, use model=multigrid
  train_samples: 600
  validation_samples: 32
  test_samples: 50
  resample: false  # true draws the training samples anew for each pass
  contrast: 1.0e+4
  features: [0.5, 3]  # in cells
  voids: 0.4  # the share of samples in which one phase is void
