format_version: 1
choices:
  method: dcrm
  case: case3
  model: unet
seed: 0
batch_size: 2
compile: false
resume: null
trust_code: false
schedule:
  warmup: 0.05
  decay: 2
monitor:
  errors: true
  samples: 16
trainer:
  accelerator: auto
  devices: 1
  num_nodes: 1
  strategy: auto
  precision: 32-true
  max_steps: 4
  max_epochs: null
  val_check_interval: 2
  log_every_n_steps: 10
  gradient_clip_val: 0.0001
  enable_progress_bar: true
model:
  _target_: dcrm.models.UNet
  widths:
  - 4
optimizer:
  _target_: dcrm.optim.Muon
  lr: 0.002
learning_rates:
  dcrm: 0.002
  cpinn: 0.004
  data: 0.004
method:
  _target_: dcrm.methods.Energy
  scheme: edge
  quadrature: simpson
case:
  _target_: dcrm.cases.Parametric
  resolution: 17
  train_samples: 16
  validation_samples: 4
  test_samples: 8
  source: paper
  alpha:
  - 1
  - 10
  beta:
  - 0
  - 1.5707963267948966
  gamma:
  - 0
  - 1.5707963267948966
  values: cosine
  eta:
  - -1
  - 1
  flux:
  - -2
  - 2
  edges:
    left: dirichlet
    right: dirichlet
    bottom: dirichlet
    top: dirichlet
  balance: false
