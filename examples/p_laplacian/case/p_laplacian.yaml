# @package _global_
# The sources and boundary values of case 3, under another equation. Try p from 1.5 to 6.
defaults:
  - /case/case3@case
  - override /model: multigrid

case:
  physics:
    _target_: p_laplacian.PLaplacian
    p: 3.0
  resolution: 49
  validation_samples: 8
  test_samples: 30
