"""Loops over a network of conductances, compiled by Numba."""
