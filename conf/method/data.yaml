# @package _global_
method:
  _target_: dcrm.methods.Supervised

optimizer:
  lr: ${learning_rates.data}
