# @package _global_
# A dcrm.Family of your own: case._target_=module.Class
defaults:
  - override /model: modes

case:
  _target_: ???
  test_samples: 64
