"""From the state that a user gives to a history field, which is at the quadrature points."""

import numpy as np
import torch
from torch import Tensor

from dcrm._grid.grid import Grid
from dcrm._support.errors import InputError
from dcrm.physics import Field

Shape = tuple[int, ...]


def shape_in_cells(name: str, field: Field, shape: Shape, dim: int, by_cell: bool) -> Shape:
    """Of a field by cell that tells the same grid and samples. A state from a result is
    (components, points, *cells), with any samples first."""
    if shape[-2 - dim : -dim] == (field.components, 2**dim) and len(shape) <= 3 + dim:
        return (*(shape[: -2 - dim] or (1,)), field.components, *shape[-dim:])
    if not (by_cell or np.prod(shape) in (1, field.components)):
        raise InputError(
            f"{name} has shape {shape}, and is kept at each cell's {2**dim} quadrature points. "
            f"Give result.state[{name!r}], a number, or a value for each cell with cells=[{name!r}]"
            ". Values at the nodes, as a result shows them, are means that would lose part of it."
        )
    return shape


def at_points(values: Tensor, field: Field, grid: Grid) -> Tensor:
    """From (N, components or 1 or both with the points, *cells or 1s), as `Problem` has it."""
    count, points = field.components, 2**grid.dim
    if values.shape[1] == count > 1:
        values = torch.repeat_interleave(values, points, 1)
    return values.expand(len(values), count * points, *grid.cells)
