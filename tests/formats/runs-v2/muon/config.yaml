format_version: 2
choices:
  method: dcrm
  case: case3
  model: unet
seed: 0
batch_size: 2
compile: false
init: null
resume: null
trust_code: false
optimizer:
  lr: 0.002
  _target_: dcrm.optim.Muon
schedule:
  warmup: 0.05
  decay: 2
  settle: 0
scheduler: null
monitor:
  errors: true
  samples: 2
logger: {}
callbacks: {}
trainer:
  accelerator: auto
  devices: 1
  num_nodes: 1
  strategy: auto
  precision: 32-true
  max_steps: 14
  max_epochs: null
  val_check_interval: 5
  log_every_n_steps: 10
  gradient_clip_val: 0.0001
  enable_progress_bar: false
method:
  _target_: dcrm.methods.Energy
  scheme: edge
  quadrature: simpson
model:
  _target_: dcrm.models.UNet
  widths:
  - 4
learning_rates:
  dcrm: 0.002
  cpinn: 0.004
  data: 0.004
case:
  _target_: dcrm.cases.Parametric
  resolution: 7
  dim: null
  train_samples: 16
  validation_samples: 4
  test_samples: 8
  resample: false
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
