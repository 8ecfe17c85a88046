"""Grids, problems and operators, in two or three dimensions, and what every layer shares."""
