"""How `boundary_type` acts on a cut part that has no conditions."""

from functools import reduce

import numpy as np
import torch
from torch import Tensor

from dcrm._grid.parts.selecting import place
from dcrm._grid.problem import DIRICHLET, FREE, NEUMANN, Problem
from dcrm._support.errors import InputError


def reached_types(problem: Problem, signs: Tensor) -> Tensor:
    """Return `boundary_type` without the fixed nodes on the grid's edge that the part misses.

    A cut cell can reach a side of the grid though the part stops short of it. But a sample that
    fixes nodes outside the part elsewhere too is meant node by node, and is left as it is. `signs`
    is (N, 1, *nodes), and negative inside the part.
    """
    grid, types = problem.grid, problem.fields["boundary_type"]
    outer = (types == DIRICHLET) & problem.active & (signs > 0)
    if not outer.any():
        return types
    on_edge, reached = torch.zeros(2, *signs.shape, dtype=torch.bool)
    for axis in (axis for axis in range(grid.dim) if not grid.periodic[axis]):
        for end in (0, -1):
            side = (slice(None),) * (2 + axis) + (end,)
            inside = torch.zeros_like(reached)
            inside[side] = signs[side] < 0
            cells = reduce(torch.logical_or, grid.corners(inside))
            on_edge[side] = True
            reached[side] |= grid.around(cells.to(torch.uint8))[side] > 0
    by_node = (outer & ~on_edge).flatten(1).any(1).reshape(-1, *[1] * (1 + grid.dim))
    missed = outer & ~reached & ~by_node
    return types.masked_fill(missed, FREE) if missed.any() else types


def check_fluxes(problem: Problem, cut: Tensor, origin: np.ndarray) -> None:
    """Refuse a flux at the nodes of a `cut` cell, as it would be integrated over whole faces."""
    loaded = (problem.fields["boundary_type"] >= NEUMANN) & problem.grid.around(cut & problem.mask)
    if problem.film is None:
        loaded = loaded & (problem.boundary != 0)
    if loaded.any():
        where = place(loaded.nonzero()[0, 2:].numpy() * problem.grid.spacing + origin)
        raise InputError(
            f"boundary_type gives a flux or a film at {where}, where the part's surface cuts the "
            "cells. Give all that acts on it as conditions."
        )
