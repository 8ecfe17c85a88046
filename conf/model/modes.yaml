# @package _global_
defaults:
  - override /method: hybrid

model:
  _target_: dcrm.models.Modes
  target: 1.0e-3  # the field's mean relative error to stop at
  seconds: null  # or the time; null allows that of 240 solves, and at least 45 s (20 s if solves is set)
  solves: null  # null starts with 64 or more, and adds any that help
  modes: null  # null keeps those that help
  most_modes: 128
  held_out: 16
  width: 128
  depth: 3
  jobs: null  # solve on so many local Dask workers
  scheduler: null  # or on the Dask cluster at this address

# It has an optimiser and a schedule of its own, and does not use these.
learning_rates: {dcrm: 1, cpinn: 1, data: 1}

trainer:
  log_every_n_steps: 1
