# @package _global_
defaults:
  - override /optimizer: plain_adam

model:
  _target_: dcrm.models.PaperUNet
  width: 32
  dropout: 0.5

learning_rates: {dcrm: 1.0e-4, cpinn: 1.0e-4, data: 1.0e-4}

schedule:
  settle: 0.5
