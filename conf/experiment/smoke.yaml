# @package _global_
# Seconds, to see that everything runs.
case:
  resolution: 17
  train_samples: 16
  validation_samples: 4
  test_samples: 8

trainer:
  max_steps: 40
  val_check_interval: 20
