"""Parts on a regular grid: cut cells, the true surface, and what acts on it."""
