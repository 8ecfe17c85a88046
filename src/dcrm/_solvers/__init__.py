"""Classical solvers: for labels, reference solutions and error bounds, never for gradients."""
