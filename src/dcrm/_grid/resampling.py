"""A problem on a grid with half the cells along each axis, for a first guess; and the way back."""

import numpy as np
import torch
from torch import Tensor

from dcrm._grid.grid import Grid
from dcrm._grid.problem import Problem, compact


def _places(source: Grid, target: Grid, axis: int) -> np.ndarray:
    """Of the target's nodes, in the source's."""
    return np.arange(target.shape[axis]) * source.cells[axis] / target.cells[axis]


def coarsened(problem: Problem) -> Problem:
    """Each value is the nearest one's, but point loads are summed."""
    fine = problem.grid
    shape = [(n + 1) // 2 + 1 - wraps for n, wraps in zip(fine.cells, fine.periodic, strict=True)]
    grid, fields = Grid(tuple(shape), fine.size, fine.periodic), {}
    for name, given in problem.fields.items():
        by_cell = name in problem.by_cell or name == "mask"
        values = given if name == "point_load" else compact(given)
        for axis in (axis for axis in range(grid.dim) if values.shape[2 + axis] > 1):
            if name == "point_load":
                nearest = torch.from_numpy(_places(grid, fine, axis).round().astype(int))
                sums = values.new_zeros(
                    *values.shape[: 2 + axis], shape[axis], *values.shape[3 + axis :]
                )
                values = sums.index_add_(2 + axis, nearest % shape[axis], values)
                continue
            nearest = torch.from_numpy(_places(fine, grid, axis).round().astype(int))
            values = values.index_select(2 + axis, nearest[: grid.cells[axis] if by_cell else None])
        fields[name] = values.expand(*given.shape[:2], *(grid.cells if by_cell else grid.shape))
    coarse = Problem(grid, fields, by_cell=problem.by_cell, has_flux=problem.has_flux)
    coarse.anchored = not coarse.unanchored.any()
    return coarse


def interpolated(values: Tensor, coarse: Grid, fine: Grid) -> Tensor:
    """Of nodal values, multilinearly."""
    for axis in range(fine.dim):
        places = torch.from_numpy(_places(coarse, fine, axis))
        low, high = (
            values.index_select(2 + axis, ends.long() % coarse.shape[axis])
            for ends in (places.floor(), places.ceil())
        )
        weights = places.frac().to(values).reshape(-1, *[1] * (fine.dim - 1 - axis))
        values = low.lerp_(high, weights)
    return values
