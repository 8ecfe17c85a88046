format_version: 2
choices:
  method: hybrid
  case: board
  model: modes
seed: 0
batch_size: 2
compile: false
init: null
resume: null
trust_code: false
optimizer:
  lr: 1
  _target_: torch.optim.Adam
schedule:
  warmup: 0.05
  decay: 2
  settle: 0
scheduler: null
monitor:
  errors: true
  samples: 16
logger: {}
callbacks: {}
trainer:
  accelerator: auto
  devices: 1
  num_nodes: 1
  strategy: auto
  precision: 32-true
  max_steps: 2
  max_epochs: null
  val_check_interval: null
  log_every_n_steps: 1
  gradient_clip_val: 0.0001
  enable_progress_bar: true
  max_time: 00:00:00:00
method:
  _target_: dcrm.methods.Hybrid
  weight: 1
  labelled_samples: 16
model:
  _target_: dcrm.models.Modes
  target: 1.0e-09
  seconds: 1000
  solves: 16
  modes: null
  most_modes: 128
  held_out: 4
  width: 8
  depth: 3
  jobs: null
  scheduler: null
learning_rates:
  dcrm: 1
  cpinn: 1
  data: 1
case:
  _target_: dcrm.cases.Board
  resolution: 9
  train_samples: 250
  validation_samples: 32
  test_samples: 4
