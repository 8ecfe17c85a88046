"""Between a grid's nodes and the arrays that loops run on, where a periodic axis has two ends."""

import math
from typing import Any

import numpy as np

from dcrm._support.compiling import kernel


def loop_shape(grid: Any) -> tuple[int, ...]:
    """Of the arrays that loops run on: with periodic axes unrolled, and room for a whole block."""
    across = [n + 1 for n in grid.cells[1:]]
    reach = math.prod(across) + across[-1] * (grid.dim - 2)
    return max(grid.cells[0] + 1, (reach + 16) // math.prod(across) + 1), *across


def as_volumes(values: np.ndarray) -> np.ndarray:
    return values if values.ndim == 4 else values[:, None]


@kernel
def unroll(values: np.ndarray, out: np.ndarray, nodes: tuple[int, int, int]) -> None:
    """Onto so many nodes, of which a periodic axis' last is its first again."""
    _, nx, ny, nz = values.shape
    for c in range(len(values)):
        for i in range(nodes[0]):
            for j in range(nodes[1]):
                row, to = values[c, i if i < nx else 0, j if j < ny else 0], out[c, i, j]
                for k in range(nz):
                    to[k] = row[k]
                if nodes[2] > nz:
                    to[nz] = row[0]


@kernel
def fold(out: np.ndarray, sums: np.ndarray, nodes: tuple[int, int, int]) -> None:
    """Adds the transpose of `unroll`. A node's shares may cancel, so they are summed in place."""
    _, nx, ny, nz = out.shape
    for c in range(len(out)):
        for j in range(nodes[1] if nodes[0] > nx else 0):
            for k in range(nodes[2]):
                sums[c, 0, j, k] += sums[c, nx, j, k]
        for i in range(nodes[0]):
            for k in range(nodes[2] if nodes[1] > ny else 0):
                sums[c, i, 0, k] += sums[c, i, ny, k]
            for j in range(nodes[1] if nodes[2] > nz else 0):
                sums[c, i, j, 0] += sums[c, i, j, nz]
            for j in range(ny if i < nx else 0):
                row, of = out[c, i, j], sums[c, i, j]
                for k in range(nz):
                    row[k] += of[k]
