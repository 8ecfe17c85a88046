"""Effective properties: the minimum of a material's energy under a unit load."""
