# @package _global_
# Your own nn.Module. Its other arguments go in with a plus: +model.module.width=32
defaults:
  - override /optimizer: adam

model:
  _target_: dcrm.models.Custom
  _recursive_: false  # it is built later, with in_channels and out_channels
  module:
    _target_: ???

learning_rates: {dcrm: 3.0e-3, cpinn: 3.0e-3, data: 3.0e-3}
