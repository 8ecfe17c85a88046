# @package _global_
model:
  cycles: 3
  bottom: 1  # a time step is local, so the coarsest level has little to do
