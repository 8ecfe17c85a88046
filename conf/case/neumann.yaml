# Case 3, with a varying flux through two of the edges.
defaults:
  - case3

edges: {right: neumann, top: neumann}
train_samples: 1000  # five parameters need more than four, and unlabelled inputs cost nothing
