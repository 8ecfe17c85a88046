# @package _global_
# Beside a Neumann edge the energy holds the smoothest errors less firmly.
learning_rates:
  dcrm: 3.0e-3

trainer:
  max_steps: 9000
