"""From the state that a user gives to a history field, which is at the quadrature points."""

import math

import torch
from torch import Tensor

from dcrm._grid.grid import Grid
from dcrm._support.errors import InputError
from dcrm.physics import Field

Shape = tuple[int, ...]


def is_at_points(field: Field, shape: Shape, dim: int) -> bool:
    """As a result has it, (components, points, *cells) after any samples; or a `Problem`."""
    before = shape[:-dim]
    split = before[-2:] == (field.components, 2**dim) and len(before) <= 3
    return split or before[1:] == (field.components * 2**dim,)


def shape_at_points(name: str, field: Field, shape: Shape, dim: int, by_cell: bool) -> Shape | None:
    """As a `Problem` has it. None if it is a constant, or is given by cell."""
    if is_at_points(field, shape, dim):
        count = field.components * 2**dim
        return math.prod(shape[:-dim]) // count, count, *shape[-dim:]
    if not (by_cell or math.prod(shape) in (1, field.components)):
        raise InputError(
            f"{name} has shape {shape}, and is kept at each cell's {2**dim} quadrature points. "
            f"Give result.state[{name!r}], a number, or a value for each cell with cells=[{name!r}]"
            ". Values at the nodes, as a result shows them, are means that would lose part of it."
        )
    return None


def at_points(values: Tensor, field: Field, grid: Grid) -> Tensor:
    """From (N, components or 1 or both with the points, *cells or 1s), as `Problem` has it."""
    count, points = field.components, 2**grid.dim
    if values.shape[1] == count > 1:
        values = torch.repeat_interleave(values, points, 1)
    return values.expand(len(values), count * points, *grid.cells)
