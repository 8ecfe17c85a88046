# @package _global_
# Darcy flow on a plate whose holes vary from sample to sample.
defaults:
  - darcy

case:
  resolution: 65
  domain: holes
