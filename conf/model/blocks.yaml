# @package _global_
model:
  _target_: dcrm.models.BlockMultigrid
  cycles: 6
  levels: 3

optimizer:
  _target_: torch.optim.Adam
  betas: [0.9, 0.99]
  eps: 1.0e-15  # gradients fall with the square of the error

learning_rates: {dcrm: 1.0e-2, cpinn: 1.0e-2, data: 1.0e-2}

batch_size: 4

schedule:
  decay: 1

trainer:
  max_steps: 600
  val_check_interval: 50
