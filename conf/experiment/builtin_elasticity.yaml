# @package _global_
# builtin:elasticity
defaults:
  - override /case: elasticity

case:
  domain: holes

model:
  cycles: 4

monitor:
  errors: false
