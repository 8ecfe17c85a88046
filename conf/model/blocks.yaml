# @package _global_
defaults:
  - override /optimizer: adam

model:
  _target_: dcrm.models.BlockMultigrid
  cycles: 6
  levels: 3

learning_rates: {dcrm: 2.0e-2, cpinn: 2.0e-2, data: 2.0e-2}

batch_size: 4

schedule:
  decay: 1

trainer:
  max_steps: 400
  val_check_interval: 50
