"""Grid convergence: the error that the grid leaves in quantities of a result."""
