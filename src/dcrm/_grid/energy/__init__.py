"""A physics on a batch of problems, in torch: its discrete energy, and what follows from it."""
