# @package _global_
model:
  _target_: dcrm.models.UNet
  widths: [16, 16, 32, 32, 32]

# Each is the best on case 3's validation set, of rates a factor of two apart (docs/study.md).
learning_rates: {dcrm: 2.0e-3, cpinn: 2.0e-3, data: 2.0e-3}
