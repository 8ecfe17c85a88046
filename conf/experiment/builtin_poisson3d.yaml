# @package _global_
# builtin:poisson3d
defaults:
  - override /case: porous

model:
  cycles: 4

monitor:
  errors: false
