# @package _global_
# neuraloperator's Fourier neural operator. Needs the fno extra.
model:
  _target_: dcrm.models.FNO
  modes: 16
  width: 16
  layers: 4
  padding: 0.125

optimizer:
  _target_: torch.optim.Adam
  betas: [0.9, 0.99]
  eps: 1.0e-15  # gradients are clipped to a small length

learning_rates: {dcrm: 4.0e-3, cpinn: 4.0e-3, data: 4.0e-3}
