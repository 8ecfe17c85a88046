# @package _global_
# A recipe that keeps one large GPU busy: larger batches of samples that are never repeated.
defaults:
  - override /optimizer: soap

batch_size: 16

case:
  train_samples: 1024  # drawn anew for each pass
  resample: true

schedule:
  warmup: 0.01

trainer:
  max_steps: 15000
  log_every_n_steps: 50  # each log waits for the GPU
