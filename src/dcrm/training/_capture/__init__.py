"""Running the whole training step as one CUDA graph.

A step of a small network is hundreds of short kernels, and a GPU runs them faster than Python can
launch them. A graph launches them all at once. It runs no Python, so it repeats the numbers and
branches that it was captured with, and it reads and writes the same tensors each time.
"""
