# @package _global_
# A circuit board with three chips that move.
defaults:
  - override /model: modes

case:
  _target_: dcrm.cases.Board
  resolution: 129
  train_samples: 250
  validation_samples: 32
  test_samples: 64
