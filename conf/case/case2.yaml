# The paper's case 2: the source varies.
defaults:
  - case3

train_samples: 100
values: fixed
