# @package _global_
trainer:
  max_steps: 8000  # the energy holds the smoothest errors less firmly beside a Neumann edge
