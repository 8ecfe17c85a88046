# @package _global_
# Darcy flow on an L-shape.
defaults:
  - darcy

case:
  resolution: 65
  domain: l_shape
