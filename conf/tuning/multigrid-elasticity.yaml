# @package _global_
model:
  bottom: 24  # bending is the slowest motion of the coarsest level
