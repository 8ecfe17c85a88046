# @package _global_
# neuraloperator's Fourier neural operator. Needs the fno extra.
defaults:
  - override /optimizer: adam

model:
  _target_: dcrm.models.FNO
  modes: 16
  width: 16
  layers: 4
  padding: 0.125

learning_rates: {dcrm: 4.0e-3, cpinn: 4.0e-3, data: 4.0e-3}
