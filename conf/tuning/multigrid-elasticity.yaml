# @package _global_
model:
  cycles: 6
  bottom: 24  # bending is the slowest motion of the coarsest level
