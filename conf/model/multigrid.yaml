# @package _global_
model:
  _target_: dcrm.models.MultigridUNet
  cycles: 5
  hidden: 8
  bottom: 8
  coarsest: 3
  blend: 0
  reuse: 1  # cycles for each linearisation of a nonlinear energy
  safeguard: true  # no step raises such an energy

optimizer:
  _target_: torch.optim.Adam
  betas: [0.9, 0.99]
  eps: 1.0e-15  # gradients fall with the square of the error

learning_rates: {dcrm: 2.0e-2, cpinn: 2.0e-2, data: 2.0e-2}

batch_size: 4

schedule:
  decay: 1

trainer:
  max_steps: 600
  val_check_interval: 50
