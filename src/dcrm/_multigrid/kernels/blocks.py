"""The set-up and the W-cycle of `BlockMultigrid`, in float32, on arrays as `links` has them."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from dcrm._grid.kernels.links import (
    Conductances,
    constant,
    defect,
    links_of_row,
    relax_rows,
    row_of,
)
from dcrm._support.aligned import Array, aligned
from dcrm._support.compiling import inner, kernel, wide_vectors
from dcrm._support.threads import cuts, spread

_REAL = np.dtype(np.float32)
# So many nodes of a plane are smoothed together, which keeps three planes in the second cache.
_TILE = 12_288
_ONE_SEAM = np.zeros(1, int)
#: A level's links, ground and free nodes; one over twice its diagonal where free; and scratch.
_Level = tuple[Conductances, Array, Array, Array, Array]
#: A level; its residual, error and coarse error; whether it is the way up; its weights and shifts.
_Visit = tuple[Any, ...]


class BlockCycle:
    """`plan` has, for each level, 1 for each axis to halve, and whether to visit the next twice.

    On the first `rescaled` levels, a coarse link that is twice as long is made half as strong.
    """

    def __init__(
        self,
        links: Conductances,
        ground: Array,
        free: Array,
        plan: Sequence[Any],
        work: Array,
        rescaled: int = 0,
    ) -> None:
        """`ground` must be zero where a node is not free."""
        self._plan = plan
        self._levels: list[_Level] = []
        #: Below the finest: the residual and the error of the first visit, and of the second.
        self._vectors: list[Array] = []
        for shifts, _ in [*plan, (None, False)]:
            self._levels.append(level := (links, ground, free, aligned(work.shape, _REAL), work))
            spread(_invert, len(work), work.size, level)
            if shifts is not None:
                shape = np.right_shift(np.add(work.shape, shifts), shifts).tolist()
                coarse = aligned((4, *shape), _REAL, zero=True)
                spread(_coarsen, shape[0], work.size, coarse, level, shifts)
                for axis in np.flatnonzero(shifts) if len(self._levels) <= rescaled else ():
                    coarse[axis] *= np.float32(0.5)
                links, ground = (coarse[0], coarse[1], coarse[2]), coarse[3]
                free, work = constant(1, shape[2], free.dtype), aligned(shape, _REAL)
                self._vectors.append(aligned((4, *shape), _REAL))

    def __call__(self, residual: Array, error: Array, weights: list[tuple], depth: int = 0) -> None:
        """`weights` has a row for each level; the last serves those that have none."""
        *_, inverse, scratch = level = self._levels[depth]
        if depth == len(self._plan):
            np.multiply(residual, 2 * inverse, out=error)
            return
        (shifts, twice), factors = self._plan[depth], weights[min(depth, len(weights) - 1)]
        factors = factors if twice else (*factors[:2], np.float32(1))
        rest, coarse, left, second = self._vectors[depth]
        _smooth((level, (residual, error, coarse), False, factors, shifts))
        spread(_sum_blocks, len(rest), error.size, rest, scratch, shifts)
        self(rest, coarse, weights, depth + 1)
        if twice:
            defect(left, rest, coarse, *self._levels[depth + 1][:3])
            self(left, second, weights, depth + 1)
            coarse += second
        _smooth((level, (residual, error, coarse), True, factors, shifts))


def _smooth(visit: _Visit) -> None:
    """Three passes over a level, made in one, since memory is slower than the arithmetic.

    Down: two sweeps from zero, and the defect into the scratch. Up: the coarse correction, and two
    sweeps. Each pass follows a plane and a row behind the last, while those are in the cache. That
    leaves seams round each thread's share and round the grid, which are done afterwards.
    """
    (nx, _, nz), size = visit[1][0].shape, visit[1][0].size
    rows, seams = max(8, _TILE // nz), cuts(nx, size)[:-1]
    if len(seams) > 1:
        spread(_passes, nx, size, _ONE_SEAM[:0], rows, visit)
        _passes(0, 0, np.array(seams), rows, visit)
    else:
        _passes(0, nx, _ONE_SEAM, rows, visit)


@inner
def _pass(number: int, i: int, first: int, stop: int, visit: _Visit) -> None:
    wide_vectors()
    (links, ground, frees, inverse, other), (residual, error, coarse), up, weights, shifts = visit
    (outer, between, factor), (sx, sy, sz), nz = weights, shifts, error.shape[2]
    rows, one, zero = (i, first, stop), np.float32(1), np.float32(0)
    if number == 2 and not up:
        relax_rows(rows, (other, residual, error), (links, ground, frees), one, zero)
    elif number:
        out, u = (other, error) if up and number == 1 else (error, other)
        weight = between if number == 1 else outer
        relax_rows(rows, (out, residual, u), (links, ground, inverse), weight, one)
    elif not up:
        for j in range(first, stop):
            row, given, scale = other[i, j], residual[i, j], inverse[i, j]
            for k in range(nz):
                row[k] = outer * scale[k] * given[k]
    else:
        for j in range(first, stop):
            row, blocks = error[i, j], coarse[i >> sx, j >> sy]
            free = frees[row_of(frees, i, j)]
            for k in range(nz // 2 * sz):
                row[2 * k] += factor * blocks[k] * np.float32(free[2 * k])
                row[2 * k + 1] += factor * blocks[k] * np.float32(free[2 * k + 1])
            for k in range(nz // 2 * 2 * sz, nz):
                row[k] += factor * blocks[k >> sz] * np.float32(free[k])


@kernel
def _passes(first: int, stop: int, seams: Array, rows: int, visit: _Visit) -> None:
    wide_vectors()
    nx, ny, _ = visit[1][0].shape
    tiled = ny > rows
    for start in range(0, ny, rows):
        for i in range(first, stop):
            for lag in range(min(3, (i - first) // 2 + 1)):
                low = max(start - lag * tiled, lag * tiled)
                high = min(start + rows, ny) - lag * tiled
                _pass(lag, i - lag, low, high, visit)
    for lag in range(1, 3 if len(seams) else 1):
        for seam in seams:
            for i in range(seam - lag, seam - lag + min(2 * lag, nx)):
                _pass(lag, i % nx, np.int64(0), ny, visit)
        for i in range(nx * tiled):
            _pass(lag, i, np.int64(0), lag, visit)
            _pass(lag, i, ny - lag, ny, visit)


@kernel
def _invert(first: int, stop: int, level: _Level) -> None:
    links, grounds, frees, inverse, _ = level
    _, ny, nz = inverse.shape
    for i in range(first, stop):
        for j in range(ny):
            ground, free = grounds[row_of(grounds, i, j)], frees[row_of(frees, i, j)]
            out, (west, east, south, north, along) = inverse[i, j], links_of_row(links, i, j)
            out[0] = along[nz - 1]
            for k in range(nz - 1):
                out[k + 1] = along[k]
            for k in range(nz):
                diagonal = out[k] + along[k] + west[k] + east[k] + south[k] + north[k] + ground[k]
                out[k] = np.float32(0.5) / diagonal if free[k] & (diagonal > 1e-36) else 0


@kernel
def _coarsen(first: int, stop: int, coarse: Array, level: _Level, shifts: tuple) -> None:
    """Sums the links that leave each block. A link to a node that is not free becomes ground."""
    (links, grounds, frees, _, scratch), (sx, sy, sz) = level, shifts
    (nx, ny, nz), real, row = scratch.shape, np.float32, scratch[first << sx, 0]
    for i in range(first << sx, min(nx, stop << sx)):
        east, west = (i + 1) % nx, (i + nx - 1) % nx
        for j in range(ny):
            north, south, x, y = (j + 1) % ny, (j + ny - 1) % ny, i >> sx, j >> sy
            free, ground = frees[row_of(frees, i, j)], grounds[row_of(grounds, i, j)]
            to_west, to_east, to_south, to_north, along = links_of_row(links, i, j)
            free_east, free_west = frees[row_of(frees, east, j)], frees[row_of(frees, west, j)]
            free_north, free_south = frees[row_of(frees, i, north)], frees[row_of(frees, i, south)]
            for k in range(nz - 1):
                row[k] = along[k] * real(free[k] & free[k + 1] & (k & 1 >= sz))
            row[nz - 1] = along[nz - 1] * real(free[nz - 1] & free[0] & (nz - 1 >> sz > 0))
            _add_pairs(coarse[2, x, y], row, sz)
            for axis in range(2):
                link, leaves = (to_north, north >> sy != y) if axis else (to_east, east >> sx != x)
                beyond = free_north if axis else free_east
                if leaves:
                    for k in range(nz):
                        row[k] = link[k] * real(free[k] & beyond[k])
                    _add_pairs(coarse[axis, x, y], row, sz)

            row[0] = along[nz - 1] * real(not free[nz - 1])
            for k in range(nz - 1):
                row[k + 1] = along[k] * real(not free[k])
            row[nz - 1] += along[nz - 1] * real(not free[0])
            for k in range(nz - 1):
                row[k] += along[k] * real(not free[k + 1])
            for k in range(nz):
                leak = to_east[k] * real(not free_east[k]) + to_west[k] * real(not free_west[k])
                leak += to_north[k] * real(not free_north[k])
                leak += to_south[k] * real(not free_south[k])
                row[k] = ground[k] + real(free[k]) * (row[k] + leak)
            _add_pairs(coarse[3, x, y], row, sz)


@inner
def _add_pairs(out: Array, row: Array, shift: int) -> None:
    """Adds a row to the blocks that it lies in."""
    for k in range(len(row) // 2 * shift):
        out[k] += row[2 * k] + row[2 * k + 1]
    for k in range(len(row) // 2 * 2 * shift, len(row)):
        out[k >> shift] += row[k]


@kernel
def _sum_blocks(first: int, stop: int, coarse: Array, fine: Array, shifts: tuple) -> None:
    (nx, ny, _), (sx, sy, sz) = fine.shape, shifts
    for i in range(first << sx, min(nx, stop << sx)):
        for j in range(ny):
            out, row = coarse[i >> sx, j >> sy], fine[i, j]
            if not (i & sx or j & sy):
                for k in range(len(out)):
                    out[k] = 0
            _add_pairs(out, row, sz)
