"""Boundary conditions: types by side, the paper's paddings, and a lift of the boundary values."""

from collections.abc import Mapping

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from dcrm._grid.grid import Grid, along, at, grid_line, pad_axis, sides
from dcrm._grid.problem import CONDITIONS, CONVECTION, DIRICHLET, NEUMANN, Problem
from dcrm._grid.surface import Surface


def edge_types(shape: tuple[int, ...], conditions: Mapping[str, str]) -> np.ndarray:
    """Boundary types from each side's condition. At a corner Dirichlet wins, then convection."""
    types = np.zeros(shape, dtype=np.int8)
    for code in (NEUMANN, CONVECTION, DIRICHLET):
        for side, nodes in sides(len(shape)).items():
            if conditions.get(side) == CONDITIONS[code]:
                types[nodes] = code
    return types


def pad(u: Tensor, problem: Problem, coefficient: Tensor | float = 1.0) -> Tensor:
    """Add the paper's ring of ghost nodes, one on each side along every axis.

    Beside a Dirichlet node the ring holds its value. Beside any other boundary node it mirrors the
    next node inward, plus what makes the central difference equal the flux. A periodic axis wraps.
    In two dimensions, a corner of the ring is the mean of its two neighbours.
    """
    grid = problem.grid
    ring, surface = _extended(u, grid, "reflect"), Surface(problem) if problem.has_flux else None
    for axis in range(grid.dim):
        if surface and not grid.periodic[axis]:
            # load / area is 2 g / h on the boundary, and the ghost node needs 2 h g / a.
            jump = surface.flux_load(axis) / problem.areas * grid.spacing[axis] ** 2 / coefficient
            beyond = pad_axis(torch.zeros_like(u[:1, :1]), axis - grid.dim, 1, 1, value=1)
            for other in grid.others(axis):
                beyond = pad_axis(beyond, other - grid.dim, 1, 1)
            ring = ring + _extended(jump, grid, "replicate") * beyond
    fixed = _extended(problem.dirichlet.to(u.dtype), grid, "replicate")
    fixed[at(*[slice(1, -1)] * grid.dim)] = 0
    ring = ring.lerp(_extended(problem.boundary, grid, "replicate"), fixed)
    if grid.periodic == (False, False):
        with torch.no_grad():  # no five-point filter reads them
            nx, ny = grid.shape
            beside = (
                ring[..., 1 :: nx - 1, :: ny + 1][..., :2, :]
                + ring[..., :: nx + 1, 1 :: ny - 1][..., :2]
            )
            ring[..., :: nx + 1, :: ny + 1] = beside / 2
    return ring


def _extended(values: Tensor, grid: Grid, mode: str) -> Tensor:
    """With a ring that wraps round periodic axes and follows `mode` on the others."""
    if values.requires_grad and torch.are_deterministic_algorithms_enabled():
        # On CUDA, a reflecting `pad` has no deterministic gradient.
        for dim, wraps in enumerate(grid.periodic, -grid.dim):
            ends = (-1, 0) if wraps else (1, -2) if mode == "reflect" else (0, -1)
            low, high = (grid_line(values, dim, end) for end in ends)
            values = torch.cat([low, values, high], dim)
        return values
    if not any(grid.periodic):
        return functional.pad(values, (1, 1) * grid.dim, mode)
    for axis, wraps in enumerate(grid.periodic):
        widths = [int(other == axis) for other in reversed(range(grid.dim)) for _ in range(2)]
        values = functional.pad(values, widths, "circular" if wraps else mode)
    return values


def transfinite(values: Tensor, known: Tensor, grid: Grid) -> Tensor:
    """Interpolate across the domain from the sides on which `values` are known throughout."""
    filled = torch.zeros_like(values)
    for axis in range(grid.dim):
        if grid.periodic[axis]:
            continue
        dim, across = axis - grid.dim, [other - grid.dim for other in grid.others(axis)]
        ramp = torch.linspace(0, 1, grid.shape[axis], dtype=values.dtype, device=values.device)
        ramp = along(ramp, dim)
        low, high = (
            grid_line(known, dim, end).to(values.dtype).amin(across, keepdim=True)
            for end in (0, -1)
        )
        first, last = (grid_line(values, dim, end) - grid_line(filled, dim, end) for end in (0, -1))
        filled = torch.addcmul(filled, low * (1 - high * ramp), first)
        filled = torch.addcmul(filled, high * (1 - low * (1 - ramp)), last)
    return filled
