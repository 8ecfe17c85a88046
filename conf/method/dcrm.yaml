# @package _global_
method:
  _target_: dcrm.methods.Energy
  scheme: edge  # edge, simpson or paper
  quadrature: simpson  # for scheme=paper: simpson or trapezoid

optimizer:
  lr: ${learning_rates.dcrm}
