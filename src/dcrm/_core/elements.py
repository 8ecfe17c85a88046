"""Bilinear elements: values at quadrature points, and cell matrices assembled into a stencil."""

from itertools import product

import torch
from torch import Tensor

from dcrm._core.grid import Grid
from dcrm._core.stencil import Stencil

_POINTS = {"gauss": (0.5 - 0.5 / 3**0.5, 0.5 + 0.5 / 3**0.5), "corners": (0.0, 1.0)}
CORNERS = ((0, 0), (0, 1), (1, 0), (1, 1))


def basis(rule: str, spacing: tuple[float, float]) -> list[list[list[float]]]:
    """`[k][q][a]`: the value (k = 0) or x or y derivative of corner a's function at point q."""
    table: list[list[list[float]]] = [[], [], []]
    for s, t in product(_POINTS[rule], repeat=2):
        x, y, slope = (1 - s, s), (1 - t, t), (-1, 1)
        table[0].append([x[i] * y[j] for i, j in CORNERS])
        table[1].append([slope[i] * y[j] / spacing[0] for i, j in CORNERS])
        table[2].append([x[i] * slope[j] / spacing[1] for i, j in CORNERS])
    return table


def values_at_points(values: Tensor, grid: Grid, rule: str) -> Tensor:
    """(N, components, nx, ny) at the nodes to (components, 4, N, cx, cy) at the points."""
    corners = torch.stack(grid.corners(values))
    if rule == "corners":
        return corners.permute(2, 0, 1, 3, 4)
    shapes = values.new_tensor(basis(rule, grid.spacing)[0])
    return torch.einsum("qa,ancxy->cqnxy", shapes, corners)


def gradient_at_points(values: Tensor, grid: Grid, rule: str) -> Tensor:
    """(N, components, nx, ny) at the nodes to (components, 2, 4, N, cx, cy) at the points."""
    first, *others = grid.corners(values)
    # Differences come first, so that a large common value costs no digits.
    steps = torch.stack(others) - first
    slopes = values.new_tensor(basis(rule, grid.spacing)[1:])[..., 1:]
    return torch.einsum("kqa,ancxy->ckqnxy", slopes, steps)


def offset(row: int, column: int) -> tuple[int, int]:
    """Where in the stencil of one corner of a cell another corner lies."""
    return 1 + CORNERS[column][0] - CORNERS[row][0], 1 + CORNERS[column][1] - CORNERS[row][1]


def assemble(matrices: Tensor, grid: Grid) -> Stencil:
    """Sum cell matrices, (corner, corner, N, components, components, cx, cy)."""
    weights = matrices.new_zeros(3, 3, *matrices.shape[2:5], *grid.shape)
    for row in range(4):
        at_node = grid.to_corner(matrices[row], row)
        for column in range(4):
            weights[offset(row, column)] += at_node[column]
    return Stencil(weights, grid.periodic)
