# @package _global_
# The paper's network, optimiser and batch size; the cases already have its sample counts. Its
# energy as printed has the wrong minimiser, so that is asked for apart: method.scheme=paper.
defaults:
  - override /model: unet_paper

batch_size: 2

schedule:
  warmup: 0
  decay: 0

trainer:
  max_steps: 50000
  val_check_interval: 500
