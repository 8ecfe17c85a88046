# The sources and boundary values of case 3, under another equation.
defaults:
  - case3

physics:
  _target_: p_laplacian.PLaplacian
  p: 3.0
resolution: 49
test_samples: 100
