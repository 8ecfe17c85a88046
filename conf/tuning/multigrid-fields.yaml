# @package _global_
model:
  cycles: 6
  bottom: 16  # a small Dirichlet patch leaves the coarsest level nearly singular
