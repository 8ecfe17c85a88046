# @package _global_
# Beside a Neumann edge the energy holds the smoothest errors less firmly.
trainer:
  max_steps: 9000
