# @package _global_
model:
  _target_: dcrm.models.UNet
  widths: [16, 16, 32, 32, 32]

optimizer:
  _target_: dcrm.optim.Muon

learning_rates: {dcrm: 3.0e-3, cpinn: 3.0e-3, data: 3.0e-3}
