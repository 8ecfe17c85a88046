# @package _global_
method:
  _target_: dcrm.methods.Residual

optimizer:
  lr: ${learning_rates.cpinn}
