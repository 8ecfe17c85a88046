# @package _global_
# Levels coarser than the stiff patterns cannot turn or bend them, so sweeps take their place.
model:
  cycles: 12
  coarsest: 24
  bottom: 40
  blend: 0.4
  reuse: 4

trainer:
  max_steps: 300
