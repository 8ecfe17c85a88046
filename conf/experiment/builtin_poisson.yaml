# @package _global_
# builtin:poisson. Few cycles keep it fast; a tolerance gives more digits.
defaults:
  - override /case: fields

case:
  contrast: 100

model:
  cycles: 4
  bottom: 16

monitor:
  errors: false
