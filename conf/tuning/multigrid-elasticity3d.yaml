# @package _global_
defaults:
  - multigrid-elasticity
