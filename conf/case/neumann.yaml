# Case 3, with a varying flux through two of the edges.
defaults:
  - case3

edges: {right: neumann, top: neumann}
