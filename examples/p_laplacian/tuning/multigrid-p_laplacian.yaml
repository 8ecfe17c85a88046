# @package _global_
model:
  cycles: 10  # the first few are Newton's, and short

trainer:
  max_steps: 100
