"""Multilinear elements: values at quadrature points, and cell matrices assembled into a stencil."""

from collections.abc import Sequence
from functools import lru_cache, reduce

import numpy as np
import torch
from torch import Tensor

from dcrm._grid.grid import Grid
from dcrm._grid.problem import Problem
from dcrm._grid.stencil import Stencil
from dcrm._support.constants import cached_constant

_POINTS = {"gauss": (0.5 - 0.5 / 3**0.5, 0.5 + 0.5 / 3**0.5), "corners": (0.0, 1.0)}


@lru_cache(maxsize=64)
def basis(rule: str, spacing: tuple[float, ...]) -> np.ndarray:
    """`[k, q, a]`: corner a's function at point q (k = 0), or its derivative along axis k - 1."""
    values = np.array([[1 - s, s] for s in _POINTS[rule]])
    slopes = np.array([[-1.0, 1.0]] * 2)
    return np.stack(
        [
            reduce(np.kron, [slopes / h if axis == k else values for axis, h in enumerate(spacing)])
            for k in range(-1, len(spacing))
        ]
    )


@cached_constant(maxsize=64)
def _basis_on(
    rule: str, spacing: tuple[float, ...], dtype: torch.dtype, device: torch.device
) -> Tensor:
    return torch.tensor(basis(rule, spacing), dtype=dtype, device=device)


def basis_like(like: Tensor, rule: str, grid: Grid) -> Tensor:
    """Return `basis` as a shared constant, with the type and the device of `like`."""
    return _basis_on(rule, grid.spacing, like.dtype, like.device)


def cell_basis(grid: Grid, shifts: Tensor) -> Tensor:
    """Return `basis` for each cell whose Gauss points have these `shifts`: [k, q, a, N, *cells]."""
    at_points = basis_like(shifts, "gauss", grid).transpose(0, 1)[..., *[None] * (shifts.ndim - 1)]
    return _shifted(at_points, shifts).transpose(0, 1)


def _shifted(values: Tensor, shifts: Tensor) -> Tensor:
    """Return a multilinear function at the shifted Gauss points, from its values at the usual
    ones. Both are (points, ..., N, *cells)."""
    dim, steps = shifts.shape[1] // 2, shifts.to(values.dtype) * (3**0.5 / 2)
    for axis in range(dim):
        low, high = values.unflatten(0, (2**axis, 2, -1)).unbind(1)
        rise = high - low
        moved = low + rise * steps[:, 2 * axis], high + rise * steps[:, 2 * axis + 1]
        values = torch.stack(moved, 1).flatten(0, 2)
    return values


def within_cells(shifts: Tensor) -> Tensor:
    """Return the shifts with no point outside its cell, so that no field is extrapolated."""
    low, high = shifts.unflatten(1, (-1, 2)).unbind(2)
    room = 1 - 3**-0.5
    return torch.stack([low.clamp(min=-room), high.clamp(max=room)], 2).flatten(1, 2)


def values_at_points(values: Tensor, grid: Grid, rule: str, shifts: Tensor | None = None) -> Tensor:
    """(N, components, *nodes) to (components, points, N, *cells)."""
    corners = torch.stack(grid.corners(values))
    if rule == "corners":
        return corners.movedim(2, 0)
    shapes = basis_like(values, rule, grid)[0]
    found = torch.einsum("qa,anc...->cqn...", shapes, corners)
    return found if shifts is None else _shifted(found.movedim(1, 0), shifts).movedim(0, 1)


def constant_at_points(values: Tensor, grid: Grid) -> Tensor:
    """(N, components, *cells) to (components, points, N, *cells)."""
    return values.expand(2**grid.dim, *values.shape).movedim(2, 0)


def gradient_at_points(
    values: Tensor, grid: Grid, rule: str, shifts: Tensor | None = None
) -> Tensor:
    """(N, components, *nodes) to (components, directions, points, N, *cells)."""
    first, *others = grid.corners(values)
    # Differences come first, so that a large common value costs no digits.
    steps = torch.stack(others) - first
    slopes = basis_like(values, rule, grid)[1:, :, 1:]
    found = torch.einsum("kqa,anc...->ckqn...", slopes, steps)
    if shifts is not None:
        found = _shifted(found.movedim(2, 0), shifts).movedim(0, 2)
    return found.contiguous()


def gradient_at_centres(values: Tensor, grid: Grid) -> Tensor:
    """(N, components, *nodes) to (components, directions, N, *cells)."""
    slopes = []
    for axis, h in enumerate(grid.spacing):
        steps = grid.corners(grid.steps(values, axis), grid.others(axis))
        slopes.append(reduce(torch.add, steps) / (h * len(steps)))
    return torch.stack(slopes).movedim(2, 0)


def body_load(problem: Problem, name: str) -> Tensor:
    """The integral of a field times each node's hat function."""
    grid, force = problem.grid, problem.fields[name]
    share = problem.cells * grid.corner_volume
    if name in problem.by_cell:
        return grid.around(force * share)
    return grid.gather([f * share for f in weigh_corners(grid.corners(force))])


def pressure_load(pressure: Tensor, grid: Grid) -> Tensor:
    """From (Gauss points, N, *cells), the integral of it times each hat's gradient."""
    slopes = basis_like(pressure, "gauss", grid)[1:] * grid.corner_volume
    return grid.gather(
        [torch.einsum("kq,qn...->nk...", slope, pressure) for slope in slopes.unbind(2)]
    )


def weigh_corners(corners: Sequence[Tensor]) -> list[Tensor]:
    """The mass matrix times a cell's corner values, over the volume of one corner."""
    for bit in (1 << k for k in range(len(corners).bit_length() - 1)):
        corners = [value.lerp(corners[k ^ bit], 1 / 3) for k, value in enumerate(corners)]
    return list(corners)


def offset(row: int, column: int, dim: int) -> tuple[int, ...]:
    """Where in the stencil of one corner of a cell another corner lies."""
    return tuple(1 + (column >> k & 1) - (row >> k & 1) for k in reversed(range(dim)))


def assemble(matrices: Tensor, grid: Grid) -> Stencil:
    """Sum cell matrices, (corner, corner, N, components, components, *cells)."""
    weights = matrices.new_zeros(*[3] * grid.dim, *matrices.shape[2:5], *grid.shape)
    for row, couplings in enumerate(matrices.unbind()):
        # Seen from one corner, the cell's corners fill a block of two offsets along each axis.
        block = tuple(slice(start, start + 2) for start in offset(row, 0, grid.dim))
        weights[block].add_(grid.to_corner(couplings, row).unflatten(0, (2,) * grid.dim))
    return Stencil(weights, grid.periodic)


def laplacian(problem: Problem, components: int) -> Stencil:
    """Return the Laplacian's stencil on the active cells, for each component on its own."""
    grid, cells = problem.grid, problem.cells[:, 0]
    slopes = basis_like(cells, "gauss", grid)[1:]
    identity = torch.eye(components, dtype=cells.dtype, device=cells.device)
    cell = torch.einsum("kqa,kqb,cd->abcd", slopes, slopes, identity)
    return assemble(torch.einsum("abcd,n...->abncd...", cell, cells), grid)
