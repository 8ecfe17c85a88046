# @package _global_
# Your own nn.Module. Its other arguments go in with a plus: +model.module.width=32
model:
  _target_: dcrm.models.Custom
  _recursive_: false  # it is built later, with in_channels and out_channels
  module:
    _target_: ???

optimizer:
  _target_: torch.optim.Adam
  betas: [0.9, 0.99]
  eps: 1.0e-15  # gradients are clipped to a small length

learning_rates: {dcrm: 3.0e-3, cpinn: 3.0e-3, data: 3.0e-3}
