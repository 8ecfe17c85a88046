# @package _global_
# The files decide these, whatever the experiment asks for.
case:
  resolution: null
  train_samples: null
  validation_samples: null
  test_samples: null
