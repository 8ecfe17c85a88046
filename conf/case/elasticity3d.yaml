# @package _global_
# A two-phase cube, clamped on the left and loaded on the right.
defaults:
  - elasticity

case:
  resolution: 33
  dim: 3
  train_samples: 100
  validation_samples: 4
  test_samples: 20

batch_size: 1

monitor:
  samples: 2

trainer:
  max_steps: 200
