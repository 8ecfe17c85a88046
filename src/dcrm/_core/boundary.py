"""Boundary conditions: flux loads, the paper's paddings, and a lift of the boundary values."""

from collections.abc import Mapping

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from dcrm._core.grid import EDGES, Grid, grid_line, pad_axis
from dcrm._core.problem import DIRICHLET, FREE, NEUMANN, Problem


def edge_types(shape: tuple[int, ...], conditions: Mapping[str, str]) -> np.ndarray:
    """Boundary types from each side's condition. At a corner Dirichlet wins, then Neumann."""
    types = np.zeros(shape, dtype=np.int8)
    for condition, code in (("neumann", NEUMANN), ("dirichlet", DIRICHLET)):
        for side, nodes in EDGES.items():
            if conditions.get(side) == condition:
                types[nodes] = code
    return types


def exposed_faces(problem: Problem, normal: int) -> Tensor:
    """Which grid edges with their normal along an axis have an active cell on just one side."""
    return problem.grid.spread(problem.cells, problem.cells, normal) == 1


def face_fluxes(problem: Problem, normal: int) -> tuple[Tensor, Tensor]:
    """The outward flux at both ends of each exposed grid edge with its normal along an axis.

    A corner node has one value for two sides. Where the next node along one side is free and the
    next along the other is not, the value belongs to the other side alone.
    """
    grid, along = problem.grid, 1 - normal
    types = problem.fields["boundary_type"]
    held = (types != FREE).to(problem.boundary.dtype)
    low, high = grid.ends(held, normal)
    across = exposed_faces(problem, along)
    claimed = grid.spread(across * high, across * low, normal) > 0

    flux = grid.ends(torch.where(types == NEUMANN, problem.boundary, 0.0), along)
    kind, taken = grid.ends(types, along), grid.ends(claimed, along)
    exposed = exposed_faces(problem, normal)

    def at(end: int) -> Tensor:
        # A Dirichlet node's value is no flux, so the flux of its neighbour runs up to it.
        value = torch.where(kind[end] == DIRICHLET, flux[1 - end], flux[end])
        return value * (exposed & ~(taken[end] & (kind[1 - end] == FREE)))

    return at(0), at(1)


def flux_load(problem: Problem, normal: int, *, lumped: bool = True) -> Tensor:
    """The integral of flux times each node's hat function, over the faces normal to an axis.

    Lumped is the trapezoid rule; otherwise the integral is exact for a piecewise linear flux.
    """
    low, high = face_fluxes(problem, normal)
    own = 1 / 2 if lumped else 1 / 3
    other = 1 / 2 - own
    load = problem.grid.spread(own * low + other * high, other * low + own * high, 1 - normal)
    return load * problem.grid.spacing[1 - normal]


def pad(u: Tensor, problem: Problem, coefficient: Tensor | float = 1.0) -> Tensor:
    """Add the paper's ring of ghost nodes, giving (N, components, nx + 2, ny + 2).

    Beside a Dirichlet node the ring holds its value. Beside any other edge node it mirrors the
    next node inward, plus what makes the central difference equal the flux. A periodic axis wraps.
    A corner of the ring is the mean of its two neighbours.
    """
    grid = problem.grid
    ring = _extended(u, grid, "reflect")
    if problem.has_flux:
        for axis in (axis for axis in (0, 1) if not grid.periodic[axis]):
            # load / area is 2 g / h on the edge, and the ghost node needs 2 h g / a.
            jump = flux_load(problem, axis) / problem.areas * grid.spacing[axis] ** 2 / coefficient
            beyond = pad_axis(torch.zeros_like(u[:1, :1]), axis, 1, 1, value=1)
            ring = ring + _extended(jump, grid, "replicate") * pad_axis(beyond, 1 - axis, 1, 1)
    fixed = _extended(problem.dirichlet.to(u.dtype), grid, "replicate")
    fixed[..., 1:-1, 1:-1] = 0
    ring = ring.lerp(_extended(problem.boundary, grid, "replicate"), fixed)
    if not any(grid.periodic):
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
    if not any(grid.periodic):
        return functional.pad(values, (1, 1, 1, 1), mode)
    for widths, wraps in zip(((0, 0, 1, 1), (1, 1, 0, 0)), grid.periodic, strict=True):
        values = functional.pad(values, widths, "circular" if wraps else mode)
    return values


def transfinite(values: Tensor, known: Tensor, grid: Grid) -> Tensor:
    """Interpolate across the domain from the edges on which `values` are known from end to end."""
    filled = torch.zeros_like(values)
    for axis in (0, 1):
        if grid.periodic[axis]:
            continue
        dim, across = axis - 2, -1 - axis
        ramp = torch.linspace(0, 1, grid.shape[axis], dtype=values.dtype, device=values.device)
        ramp = ramp if axis else ramp[:, None]
        low, high = (
            grid_line(known, dim, end).to(values.dtype).amin(across, keepdim=True)
            for end in (0, -1)
        )
        first, last = (grid_line(values, dim, end) - grid_line(filled, dim, end) for end in (0, -1))
        filled = torch.addcmul(filled, low * (1 - high * ramp), first)
        filled = torch.addcmul(filled, high * (1 - low * (1 - ramp)), last)
    return filled
