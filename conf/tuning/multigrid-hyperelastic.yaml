# @package _global_
# Levels coarser than the stiff patterns cannot turn or bend them, so sweeps take their place.
model:
  cycles: 12
  coarsest: 24
  bottom: 56
  blend: 0.5
  reuse: 3

trainer:
  max_steps: 150
