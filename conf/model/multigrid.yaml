# @package _global_
defaults:
  - override /optimizer: adam

model:
  _target_: dcrm.models.MultigridUNet
  cycles: 5
  hidden: 8
  bottom: 8
  coarsest: 3
  blend: 0
  reuse: 1  # cycles for each linearisation of a nonlinear energy
  safeguard: true  # no step raises such an energy

learning_rates: {dcrm: 2.0e-2, cpinn: 2.0e-2, data: 2.0e-2}

batch_size: 4

schedule:
  decay: 1

trainer:
  max_steps: 600
  val_check_interval: 50
