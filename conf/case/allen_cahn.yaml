# @package _global_
# One implicit time step of the Allen-Cahn equation, on a periodic square.
defaults:
  - override /model: multigrid

case:
  _target_: dcrm.cases.Phases
  physics:
    _target_: dcrm.physics.AllenCahn
    epsilon: 0.02
    tau: 0.5
  resolution: 64
  dim: null  # 3 for volumes
  train_samples: 500
  validation_samples: 32
  test_samples: 200
  resample: false  # true draws the training samples anew for each pass
  sharpness: [0.1, 10]
