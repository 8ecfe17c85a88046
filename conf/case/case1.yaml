# The paper's case 1: one problem, which serves for training, validation and testing.
defaults:
  - case2

train_samples: 1
validation_samples: 1
test_samples: 1
alpha: [20, 20]
beta: [0.7853981633974483, 0.7853981633974483]
gamma: [0.7853981633974483, 0.7853981633974483]
