# @package _global_
# The files decide these, whatever the experiment asks for.
case:
  train_samples: null
  resample: false
