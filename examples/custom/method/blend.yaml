# @package _global_
method:
  _target_: my_loss.Blend
  weight: 1.0e-4

optimizer:
  lr: ${learning_rates.dcrm}
