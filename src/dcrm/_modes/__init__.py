"""Surrogates of a family: a few solves give a basis, and a network gives its coefficients."""
