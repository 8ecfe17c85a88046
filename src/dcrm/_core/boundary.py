"""Boundary conditions: flux loads, the paper's paddings, and a lift of the boundary values."""

import math
import operator
from collections.abc import Mapping, Sequence
from functools import reduce

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from dcrm._core.elements import weigh_corners
from dcrm._core.grid import Grid, along, at, grid_line, pad_axis, sides
from dcrm._core.problem import DIRICHLET, FREE, NEUMANN, Problem


def edge_types(shape: tuple[int, ...], conditions: Mapping[str, str]) -> np.ndarray:
    """Boundary types from each side's condition. At a corner Dirichlet wins, then Neumann."""
    types = np.zeros(shape, dtype=np.int8)
    for condition, code in (("neumann", NEUMANN), ("dirichlet", DIRICHLET)):
        for side, nodes in sides(len(shape)).items():
            if conditions.get(side) == condition:
                types[nodes] = code
    return types


def _sum(terms: Sequence[Tensor]) -> Tensor:
    return reduce(operator.add, terms)


def _exposed_faces(problem: Problem, normal: int) -> Tensor:
    """Which faces with their normal along an axis have an active cell on just one side."""
    return problem.grid.spread(problem.cells, problem.cells, normal) == 1


def _claimed(problem: Problem, free: Tensor, normal: int) -> Tensor:
    """Above zero at the corners of exposed faces that have no other corner that is free."""
    grid, axes = problem.grid, problem.grid.others(normal)
    corners, exposed = grid.corners(free, axes), _exposed_faces(problem, normal)
    count = _sum(corners)
    return grid.gather([((count == own) & exposed).to(free.dtype) for own in corners], axes)


def face_fluxes(problem: Problem, normal: int) -> list[Tensor]:
    """The outward flux at each corner of the exposed faces with their normal along an axis.

    A node where sides meet has one value for them all. If a face on one side has no other free
    node, the value does not act on faces of the other sides that have one.
    """
    grid, axes = problem.grid, problem.grid.others(normal)
    types = problem.fields["boundary_type"]
    free = (types == FREE).to(problem.boundary.dtype)
    taken = grid.corners(_sum([_claimed(problem, free, axis) for axis in axes]) > 0, axes)
    partly_free, exposed = _sum(grid.corners(free, axes)) > 0, _exposed_faces(problem, normal)
    given = grid.corners(torch.where(types == NEUMANN, problem.boundary, 0.0), axes)
    own = [flux * (exposed & ~(t & partly_free)) for flux, t in zip(given, taken, strict=True)]

    # A Dirichlet node's value is no flux, so the flux of its neighbours runs up to it.
    fixed = grid.corners((types == DIRICHLET).to(free.dtype), axes)
    beside = _sum(own) / (len(own) - _sum(fixed)).clamp(min=1)
    return [
        torch.addcmul(flux, is_fixed, beside) for flux, is_fixed in zip(own, fixed, strict=True)
    ]


def flux_load(problem: Problem, normal: int, *, lumped: bool = True) -> Tensor:
    """The integral of flux times each node's hat function, over the faces normal to an axis.

    Lumped is the trapezoid rule; otherwise the integral is exact for a multilinear flux.
    """
    grid, axes = problem.grid, problem.grid.others(normal)
    fluxes = face_fluxes(problem, normal)
    share = math.prod(grid.spacing[axis] / 2 for axis in axes)
    return grid.gather(fluxes if lumped else weigh_corners(fluxes), axes) * share


def pad(u: Tensor, problem: Problem, coefficient: Tensor | float = 1.0) -> Tensor:
    """Add the paper's ring of ghost nodes, one on each side along every axis.

    Beside a Dirichlet node the ring holds its value. Beside any other boundary node it mirrors the
    next node inward, plus what makes the central difference equal the flux. A periodic axis wraps.
    In two dimensions, a corner of the ring is the mean of its two neighbours.
    """
    grid = problem.grid
    ring = _extended(u, grid, "reflect")
    for axis in range(grid.dim) if problem.has_flux else ():
        if not grid.periodic[axis]:
            # load / area is 2 g / h on the boundary, and the ghost node needs 2 h g / a.
            jump = flux_load(problem, axis) / problem.areas * grid.spacing[axis] ** 2 / coefficient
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
