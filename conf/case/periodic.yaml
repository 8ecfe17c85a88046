# Periodic both ways: sources of zero mean, and solutions of zero mean.
defaults:
  - case3

source: waves
edges: {left: periodic, right: periodic, bottom: periodic, top: periodic}
