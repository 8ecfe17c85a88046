"""Sweeps and transfers of a matrix-free cycle, on contiguous float32 arrays of (3, nx, ny, nz)."""

import numpy as np

from dcrm._support.aligned import Array
from dcrm._support.compiling import kernel, wide_vectors


@kernel
def invert(start: int, stop: int, diagonal: Array, fixed: Array) -> None:
    """In place, and to zero where a value is fixed or has no stiffness."""
    diagonal, fixed, zero = diagonal[start:stop], fixed[start:], np.float32(0)
    for k in range(len(diagonal)):
        diagonal[k] = zero if fixed[k] | (diagonal[k] < 1e-30) else np.float32(1) / diagonal[k]


@kernel
def relax(start: int, stop: int, vectors: tuple, inverse: Array, weight: float, new: bool) -> None:
    """On x, r and b, each (3, nodes): x gains the weighted r, or if `new` is the weighted b; then
    r = b. Where `inverse` is zero, so is x."""
    wide_vectors()
    for c in range(3):
        x, r, b = vectors[0][c, start:stop], vectors[1][c, start:], vectors[2][c, start:]
        inverses, zero = inverse[c, start:], np.float32(0)
        if new:
            for k in range(len(x)):
                x[k], r[k] = weight * inverses[k] * b[k], b[k]
        else:
            for k in range(len(x)):
                value = x[k] + weight * inverses[k] * r[k]
                x[k], r[k] = value if inverses[k] else zero, b[k]


@kernel
def across(
    start: int, stop: int, out: Array, values: Array, xs: tuple, ys: tuple, adds: bool
) -> None:
    """Maps along x and y by their taps, which are indices and weights."""
    for c in range(3):
        for i in range(start, stop):
            for j in range(out.shape[2]):
                row = out[c, i, j]
                for k in range(0 if adds else len(row)):
                    row[k] = 0
                for s in range(len(xs[0])):
                    for t in range(len(ys[0])):
                        weight = xs[1][s, i] * ys[1][t, j]
                        other = values[c, xs[0][s, i], ys[0][t, j]]
                        for k in range(len(row) if weight else 0):
                            row[k] += weight * other[k]


@kernel
def along(start: int, stop: int, out: Array, values: Array, zs: tuple) -> None:
    """Maps each row along z."""
    for c in range(3):
        for i in range(start, stop):
            for j in range(out.shape[2]):
                row, other = out[c, i, j], values[c, i, j]
                for k in range(len(row)):
                    row[k] = 0
                for t in range(len(zs[0])):
                    indices, weights = zs[0][t], zs[1][t]
                    for k in range(len(row)):
                        row[k] += weights[k] * other[np.uint64(indices[k])]
