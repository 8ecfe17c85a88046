"""Loops compiled for the CPU by Numba, on plain arrays. They import nothing else of dcrm."""
