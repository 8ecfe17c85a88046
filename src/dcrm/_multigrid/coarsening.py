"""Uniform coarse grids of half as many cells, rounded up, and the linear maps between grids.

An odd number of cells gives a coarse grid whose nodes are not among the fine ones, so any side is
halved, primes too, and the faces stay where they are.
"""

import math
from dataclasses import dataclass
from functools import lru_cache, reduce

import numpy as np
import torch
from torch import Tensor

from dcrm._grid.grid import Grid, along
from dcrm._multigrid.transfer import finest_axes
from dcrm._support.constants import cached_constant
from dcrm._support.devices import moved

#: Along one axis: out[i] is the sum over t of weights[t, i] times values[indices[t, i]].
Taps = tuple[np.ndarray, np.ndarray]
# On an accelerator, a map along an axis of at most this many values is one product with a dense
# matrix. Along a longer one, the product's arithmetic would outweigh the launches that it saves.
_DENSE_LENGTH = 256


class GridMap(tuple[Taps, ...]):
    """A linear map between grids, as each axis' `Taps`. Caches tell maps apart by identity."""

    __hash__ = object.__hash__
    __eq__ = object.__eq__


@dataclass(frozen=True)
class Coarsening:
    """`prolong` interpolates between nodes, `restrict` is its transpose, `average` is of cells."""

    coarse: Grid
    prolong: GridMap
    restrict: GridMap
    average: GridMap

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
    maps = map(GridMap, zip(*tables, strict=True))
    return Coarsening(Grid(tuple(shape), grid.size, grid.periodic), *maps)


def _taps(indices: np.ndarray, weights: np.ndarray, count: int, wraps: bool) -> Taps:
    weights = weights.clip(0) * (wraps or (indices >= 0) & (indices < count))
    return indices[used := weights.any(1)] % count, weights[used].astype(np.float32)


def mapped(values: Tensor, grid_map: GridMap) -> Tensor:
    """Apply a map to the last axes of `values`.

    For booleans, a result is true if any value that has a weight in it is true.
    """
    for dim in range(-len(grid_map), 0):
        count, kind = values.shape[dim], (values.dtype, values.device)
        if values.is_cpu or count > _DENSE_LENGTH or not values.is_floating_point():
            taps = zip(*_tensors(grid_map, dim, *kind), strict=True)
            terms = (values.index_select(dim, i) * along(w, dim) for i, w in taps)
            values = reduce(torch.add, terms)
        elif dim == -1:
            values = values @ _matrix(grid_map, dim, count, *kind).T
        else:
            lines = _matrix(grid_map, dim, count, *kind) @ values.flatten(dim + 1)
            values = lines.unflatten(-1, values.shape[dim + 1 :])
    return values


@cached_constant(maxsize=256)
def _tensors(
    grid_map: GridMap, dim: int, dtype: torch.dtype, device: torch.device
) -> tuple[Tensor, Tensor]:
    """Return one axis' indices and weights, on a device."""
    indices, weights = map(torch.from_numpy, grid_map[dim])
    return indices.to(device), moved(weights, device, dtype)


@cached_constant(maxsize=256)
def _matrix(
    grid_map: GridMap, dim: int, count: int, dtype: torch.dtype, device: torch.device
) -> Tensor:
    """Return the dense matrix of the map along one axis of `count` values, on a device."""
    indices, weights = grid_map[dim]
    matrix = (np.eye(count)[indices] * weights[..., None]).sum(0)
    return moved(torch.from_numpy(matrix), device, dtype)
