# @package _global_
# Darcy flow in a cube. A sample has 36 times the nodes of the plane's, so far fewer are needed.
defaults:
  - darcy

case:
  resolution: 64
  dim: 3
  train_samples: 100
  validation_samples: 4
  test_samples: 20

batch_size: 1

monitor:
  samples: 2

trainer:
  max_steps: 200
