# @package _global_
method:
  _target_: dcrm.methods.Hybrid
  weight: 1  # of the labels' term
  labelled_samples: ${oc.select:model.solves,16}  # solved for, if the case brings no labels

optimizer:
  lr: ${learning_rates.hybrid}
