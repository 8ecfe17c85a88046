format_version: 2
choices:
  method: dcrm
  case: darcy
  model: multigrid
seed: 0
batch_size: 2
compile: false
init: null
resume: null
trust_code: false
optimizer:
  lr: 0.02
  _target_: torch.optim.Adam
  betas:
  - 0.9
  - 0.99
  eps: 1.0e-15
schedule:
  warmup: 0.05
  decay: 1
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
  _target_: dcrm.models.MultigridUNet
  cycles: 1
  hidden: 8
  bottom: 8
  coarsest: 3
  blend: 0
  reuse: 1
  safeguard: true
learning_rates:
  dcrm: 0.02
  cpinn: 0.02
  data: 0.02
case:
  _target_: dcrm.cases.Darcy
  resolution: 7
  dim: null
  train_samples: 16
  validation_samples: 4
  test_samples: 8
  resample: false
  low: 3
  high: 12
  distribution: two_phase
  domain: rectangle
