# @package _global_
defaults:
  - override /optimizer: adam

model:
  _target_: dcrm.models.SolidMultigrid
  cycles: 6

learning_rates: {dcrm: 3.0e-2, cpinn: 3.0e-2, data: 3.0e-2}

batch_size: 1

schedule:
  decay: 1

trainer:
  max_steps: 300
  val_check_interval: 50
