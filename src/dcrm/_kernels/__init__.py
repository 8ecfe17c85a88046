"""Loops compiled for the CPU by Numba, on plain arrays. Torch defines what they compute."""
