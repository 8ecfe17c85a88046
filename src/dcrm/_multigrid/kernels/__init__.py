"""The loops of the cycles, compiled by Numba."""
