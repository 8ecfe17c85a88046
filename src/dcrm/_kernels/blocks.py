"""The set-up and the W-cycle of `BlockMultigrid`, in float32, on arrays as `links` has them."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from dcrm._kernels.compiling import inner, kernel, wide_vectors
from dcrm._kernels.links import Conductances, constant, relax, relax_rows, row_of
from dcrm._kernels.memory import aligned
from dcrm._kernels.threads import cuts, spread

_REAL = np.dtype(np.float32)
# So many nodes of a plane are smoothed together, which keeps three planes in the second cache.
_TILE = 12_288
_ONE_SEAM = np.zeros(1, int)
#: A level's residual, error, scratch and coarse error; its links, ground, free nodes and inverse.
_State = tuple[Any, ...]


@dataclass
class _Level:
    links: Conductances
    ground: np.ndarray
    free: np.ndarray
    #: One over twice the diagonal, and zero where nothing is unknown.
    inverse: np.ndarray
    scratch: np.ndarray


class BlockCycle:
    """`plan` has, for each level, 1 for each axis to halve, and whether to visit the next twice."""

    def __init__(
        self,
        links: Conductances,
        free: np.ndarray,
        plan: Sequence[tuple[tuple[int, ...], bool]],
        scratch: np.ndarray,
    ) -> None:
        self._plan, self._levels = plan, []
        #: Below the finest: the residual and the error of the first visit, and of the second.
        self._vectors: list[np.ndarray] = []
        ground = constant(0, free.shape[2], _REAL)
        for shifts, _ in [*plan, (None, False)]:
            inverse = aligned(links[0].shape, _REAL)
            spread(_invert, len(inverse), inverse.size, inverse, *links, ground, free)
            self._levels.append(_Level(links, ground, free, inverse, scratch))
            if shifts is not None:
                shape = np.right_shift(np.add(inverse.shape, shifts), shifts).tolist()
                coarse = aligned((4, *shape), _REAL, zero=True)
                spread(
                    _coarsen, shape[0], inverse.size, coarse, scratch, *links, ground, free, *shifts
                )
                links, ground = (coarse[0], coarse[1], coarse[2]), coarse[3]
                free, scratch = constant(1, shape[2], free.dtype), aligned(shape, _REAL)
                self._vectors.append(aligned((4, *shape), _REAL))

    def __call__(
        self,
        residual: np.ndarray,
        error: np.ndarray,
        weights: Sequence[tuple[Any, ...]],
        depth: int = 0,
    ) -> None:
        """`weights` has a row for each level; the last serves those that have none."""
        level, size = self._levels[depth], error.size
        if depth == len(self._plan):
            np.multiply(residual, 2 * level.inverse, out=error)
            return
        (shifts, twice), own = (
            self._plan[depth],
            weights[min(depth, len(weights) - 1)],
        )
        own = own if twice else (*own[:2], np.float32(1))
        rest, coarse, left, second = self._vectors[depth]
        state = (
            residual,
            error,
            level.scratch,
            coarse,
            level.links,
            level.ground,
            level.free,
            level.inverse,
        )
        _smooth(state, False, own, shifts)
        spread(_sum_blocks, len(rest), size, rest, level.scratch, *shifts)
        self(rest, coarse, weights, depth + 1)
        if twice:
            below = self._levels[depth + 1]
            relax(left, rest, coarse, below.links, below.ground, below.free)
            self(left, second, weights, depth + 1)
            coarse += second
        _smooth(state, True, own, shifts)


def _smooth(state: _State, up: bool, weights: tuple[float, ...], shifts: tuple[int, ...]) -> None:
    """Three passes over a level, made in one, since memory is slower than the arithmetic.

    Down: two sweeps from zero, and the defect into the scratch. Up: the coarse correction, and two
    sweeps. Each pass follows a plane and a row behind the last, while those are in the cache. That
    leaves seams round each thread's share and round the grid, which are done afterwards.
    """
    (nx, _, nz), size = state[0].shape, state[0].size
    rows, seams = max(8, _TILE // nz), cuts(nx, size)[:-1]
    if len(seams) > 1:
        spread(_passes, nx, size, _ONE_SEAM[:0], rows, state, up, weights, shifts)
        _passes(0, 0, np.array(seams), rows, state, up, weights, shifts)
    else:
        _passes(0, nx, _ONE_SEAM, rows, state, up, weights, shifts)


@inner
def _pass(
    number: int,
    i: int,
    first: int,
    stop: int,
    state: _State,
    up: bool,
    weights: tuple[float, ...],
    shifts: tuple[int, ...],
) -> None:
    wide_vectors()
    residual, error, other, coarse, links, ground, frees, inverse = state
    (outer, between, factor), (sx, sy, sz), nz = weights, shifts, error.shape[2]
    if number == 2 and not up:
        relax_rows(
            i,
            first,
            stop,
            other,
            residual,
            error,
            links,
            ground,
            frees,
            np.float32(1),
            np.float32(0),
        )
    elif number:
        out, u = (other, error) if up and number == 1 else (error, other)
        weight = between if number == 1 else outer
        relax_rows(i, first, stop, out, residual, u, links, ground, inverse, weight, np.float32(1))
    elif not up:
        for j in range(first, stop):
            row, given, scale = other[i, j], residual[i, j], inverse[i, j]
            for k in range(nz):
                row[k] = outer * scale[k] * given[k]
    else:
        for j in range(first, stop):
            row, blocks, free = error[i, j], coarse[i >> sx, j >> sy], frees[row_of(frees, i, j)]
            for k in range(nz // 2 * sz):
                row[2 * k] += factor * blocks[k] * np.float32(free[2 * k])
                row[2 * k + 1] += factor * blocks[k] * np.float32(free[2 * k + 1])
            for k in range(nz // 2 * 2 * sz, nz):
                row[k] += factor * blocks[k >> sz] * np.float32(free[k])


@kernel
def _passes(
    first: int,
    stop: int,
    seams: np.ndarray,
    rows: int,
    state: _State,
    up: bool,
    weights: tuple[float, ...],
    shifts: tuple[int, ...],
) -> float:
    wide_vectors()
    nx, ny, _ = state[0].shape
    tiled = ny > rows
    for start in range(0, ny, rows):
        for i in range(first, stop):
            for lag in range(min(3, (i - first) // 2 + 1)):
                low, high = (
                    max(start - lag * tiled, lag * tiled),
                    min(start + rows, ny) - lag * tiled,
                )
                _pass(lag, i - lag, low, high, state, up, weights, shifts)
    for lag in range(1, 3 if len(seams) else 1):
        for seam in seams:
            for i in range(seam - lag, seam - lag + min(2 * lag, nx)):
                _pass(lag, i % nx, np.int64(0), ny, state, up, weights, shifts)
        for i in range(nx * tiled):
            _pass(lag, i, np.int64(0), lag, state, up, weights, shifts)
            _pass(lag, i, ny - lag, ny, state, up, weights, shifts)
    return 0.0


@kernel
def _invert(
    first: int,
    stop: int,
    inverse: np.ndarray,
    gx: np.ndarray,
    gy: np.ndarray,
    gz: np.ndarray,
    grounds: np.ndarray,
    frees: np.ndarray,
) -> float:
    _, ny, nz = inverse.shape
    for i in range(first, stop):
        for j in range(ny):
            out, ground, free, along = (
                inverse[i, j],
                grounds[row_of(grounds, i, j)],
                frees[row_of(frees, i, j)],
                gz[i, j],
            )
            west, east, south, north = gx[i - 1, j], gx[i, j], gy[i, j - 1], gy[i, j]
            out[0] = along[nz - 1]
            for k in range(nz - 1):
                out[k + 1] = along[k]
            for k in range(nz):
                diagonal = out[k] + along[k] + west[k] + east[k] + south[k] + north[k] + ground[k]
                out[k] = np.float32(0.5) / diagonal if free[k] & (diagonal > 1e-36) else 0
    return 0.0


@kernel
def _coarsen(
    first: int,
    stop: int,
    coarse: np.ndarray,
    scratch: np.ndarray,
    gx: np.ndarray,
    gy: np.ndarray,
    gz: np.ndarray,
    grounds: np.ndarray,
    frees: np.ndarray,
    sx: int,
    sy: int,
    sz: int,
) -> float:
    """Sums the links that leave each block. A link to a node that is not free becomes ground."""
    (nx, ny, nz), real = gx.shape, np.float32
    row = scratch[first << sx, 0]
    for i in range(first << sx, min(nx, stop << sx)):
        east, west = (i + 1) % nx, (i + nx - 1) % nx
        for j in range(ny):
            north, south, x, y = (j + 1) % ny, (j + ny - 1) % ny, i >> sx, j >> sy
            free, ground, along = (
                frees[row_of(frees, i, j)],
                grounds[row_of(grounds, i, j)],
                gz[i, j],
            )
            for k in range(nz - 1):
                row[k] = along[k] * real(free[k] & free[k + 1] & (k & 1 >= sz))
            row[nz - 1] = along[nz - 1] * real(free[nz - 1] & free[0] & (nz - 1 >> sz > 0))
            _add_pairs(coarse[2, x, y], row, sz)
            for axis in range(2):
                link, leaves = (gy[i, j], north >> sy != y) if axis else (gx[i, j], east >> sx != x)
                beyond = frees[row_of(frees, i, north) if axis else row_of(frees, east, j)]
                if leaves:
                    for k in range(nz):
                        row[k] = link[k] * real(free[k] & beyond[k])
                    _add_pairs(coarse[axis, x, y], row, sz)

            row[0] = along[nz - 1] * real(not free[nz - 1])
            for k in range(nz - 1):
                row[k + 1] = along[k] * real(not free[k])
            row[nz - 1] += along[nz - 1] * real(not free[0])
            to_east, to_west, to_north, to_south = gx[i, j], gx[west, j], gy[i, j], gy[i, south]
            free_east, free_west = frees[row_of(frees, east, j)], frees[row_of(frees, west, j)]
            free_north, free_south = frees[row_of(frees, i, north)], frees[row_of(frees, i, south)]
            for k in range(nz - 1):
                row[k] += along[k] * real(not free[k + 1])
            for k in range(nz):
                leak = to_east[k] * real(not free_east[k]) + to_west[k] * real(not free_west[k])
                leak += to_north[k] * real(not free_north[k]) + to_south[k] * real(
                    not free_south[k]
                )
                row[k] = ground[k] + real(free[k]) * (row[k] + leak)
            _add_pairs(coarse[3, x, y], row, sz)
    return 0.0


@inner
def _add_pairs(out: np.ndarray, row: np.ndarray, shift: int) -> None:
    """Adds a row to the blocks that it lies in."""
    for k in range(len(row) // 2 * shift):
        out[k] += row[2 * k] + row[2 * k + 1]
    for k in range(len(row) // 2 * 2 * shift, len(row)):
        out[k >> shift] += row[k]


@kernel
def _sum_blocks(
    first: int, stop: int, coarse: np.ndarray, fine: np.ndarray, sx: int, sy: int, sz: int
) -> float:
    nx, ny, _ = fine.shape
    for i in range(first << sx, min(nx, stop << sx)):
        for j in range(ny):
            out, row = coarse[i >> sx, j >> sy], fine[i, j]
            if not (i & sx or j & sy):
                for k in range(len(out)):
                    out[k] = 0
            _add_pairs(out, row, sz)
    return 0.0
