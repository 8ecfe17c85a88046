"""Uniform coarse grids of half as many cells, rounded up, and the linear maps between grids.

An odd number of cells gives a coarse grid whose nodes are not among the fine ones, so any side is
halved, primes too, and the faces stay where they are.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache, reduce

import numpy as np
import torch
from torch import Tensor

from dcrm._grid.grid import Grid, along
from dcrm._multigrid.transfer import finest_axes

#: Along one axis: out[i] is the sum over t of weights[t, i] times values[indices[t, i]].
Taps = tuple[np.ndarray, np.ndarray]


@dataclass(frozen=True)
class Coarsening:
    """`prolong` interpolates between nodes, `restrict` is its transpose, `average` is of cells."""

    coarse: Grid
    prolong: Sequence[Taps]
    restrict: Sequence[Taps]
    average: Sequence[Taps]

    @property
    def twice(self) -> bool:
        """Whether a cycle visits the coarse grid twice. On a small one, the calls cost too much."""
        halved = sum(len(indices) > 1 for indices, _ in self.prolong)
        return halved > 1 and math.prod(self.coarse.cells) > 300


@lru_cache(maxsize=64)
def coarsening(grid: Grid) -> Coarsening | None:
    """None for a grid of at most two cells along each axis."""
    if max(grid.cells) <= 2:
        return None
    axes = finest_axes([n - 1 for n in grid.cells], grid.spacing)
    shape, tables = [], []
    for axis, (n, wraps) in enumerate(zip(grid.cells, grid.periodic, strict=True)):
        step = 2 if axis in axes else 1
        shape.append((m := -(-n // step)) + (not wraps))
        fine, coarse, near = np.arange(grid.shape[axis]), np.arange(shape[-1]), np.c_[-2:2]
        above, below = fine // step + near, coarse * step + near
        overlap = np.minimum((below + 1) * m, (coarse + 1) * n) - np.maximum(below * m, coarse * n)
        tables.append(
            [
                _taps(above, 1 - abs(fine * m - above * n) / n, len(coarse), wraps),
                _taps(below, 1 - abs(below * m - coarse * n) / n, len(fine), wraps),
                _taps(below[:, :m], overlap[:, :m] / n, n, False),
            ]
        )
    return Coarsening(Grid(tuple(shape), grid.size, grid.periodic), *zip(*tables, strict=True))


def _taps(indices: np.ndarray, weights: np.ndarray, count: int, wraps: bool) -> Taps:
    weights = weights.clip(0) * (wraps or (indices >= 0) & (indices < count))
    return indices[used := weights.any(1)] % count, weights[used].astype(np.float32)


def mapped(values: Tensor, maps: Sequence[Taps]) -> Tensor:
    """Of booleans, whether any that has a weight is true."""
    for dim, (indices, weights) in enumerate(maps, -len(maps)):
        taps = zip(
            torch.as_tensor(indices, device=values.device), values.new_tensor(weights), strict=True
        )
        values = reduce(torch.add, (values.index_select(dim, i) * along(w, dim) for i, w in taps))
    return values
