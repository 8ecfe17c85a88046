"""Grids, the problems on them and their operators, in two or three dimensions."""
