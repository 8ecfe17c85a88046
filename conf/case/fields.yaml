# @package _global_
# Everything varies, so that one model serves problems it has never seen.
defaults:
  - override /model: multigrid

case:
  _target_: dcrm.cases.Fields
  resolution: 64
  dim: null  # 3 for volumes
  train_samples: 1000
  validation_samples: 64
  test_samples: 200
  resample: false  # true draws the training samples anew for each pass
  contrast: 20
  aspect: 3  # 1 keeps to one square grid
