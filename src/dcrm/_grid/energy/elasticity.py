"""Hooke's law in closed form: multilinear cells, each a sum of known matrices."""

import math
from functools import cached_property, lru_cache
from itertools import product
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from dcrm._grid import elements
from dcrm._grid.energy.linear import LinearSystem
from dcrm._grid.problem import per_sample
from dcrm._grid.stencil import Stencil
from dcrm._support.constants import cached_constant
from dcrm.physics import Elasticity
from dcrm.physics._elasticity import hooke, strain_of
from dcrm.physics._solid import lame


@lru_cache(maxsize=64)
def cell_stiffness(spacing: tuple[float, ...]) -> np.ndarray:
    """`[k, m, a, b, c, d]` couples component c at corner a to d at corner b.

    It is for a unit lambda (k = 0) or mu (k = 1) at corner m, falling to zero at the others.
    """
    dim, shapes = len(spacing), elements.basis("gauss", spacing)
    grads = torch.from_numpy(np.einsum("ic,kqa->ikqac", np.eye(dim), shapes[1:]))
    stresses = [hooke(grads, *constants).numpy() for constants in ((1, 0), (0, 1))]
    work = np.einsum("qm,ksqac,sqbd->kmabcd", shapes[0], stresses, strain_of(grads).numpy())
    return work * math.prod(spacing) / 2**dim


def stencil_table(cell: np.ndarray) -> np.ndarray:
    """From the values of the cells round a node, one for each `cell[k]`, to its weights."""
    values, corners, _, dim, _ = cell.shape
    table = np.zeros((*[3] * dim, dim, dim, corners, values))
    for row, column in product(range(corners), repeat=2):
        table[elements.offset(row, column, dim)][:, :, row] = cell[:, row, column].transpose(
            1, 2, 0
        )
    return table.reshape(-1, corners * values)


class _CellTables(NamedTuple):
    #: From the cell values round a node to the node's stencil.
    stencil: Tensor
    #: From a cell's displacements, relative to its first corner, to the forces for each value.
    forces: Tensor


@cached_constant(maxsize=32)
def _cell_tables(
    spacing: tuple[float, ...],
    by_cell: bool,
    constants: tuple[float, float] | None,
    dtype: torch.dtype,
    device: torch.device,
) -> _CellTables:
    """`constants` are Lamé's for a unit modulus, or None where the cell values include them."""
    cell = cell_stiffness(spacing)
    cell = cell.sum(1, keepdims=True) if by_cell else cell
    cell = np.concatenate(cell) if constants is None else np.tensordot(constants, cell, 1)
    forces = cell[:, 1:, 1:].swapaxes(2, 3)
    tables = stencil_table(cell), forces.reshape(-1, math.prod(forces.shape[3:]))
    return _CellTables(*(torch.tensor(table, dtype=dtype, device=device) for table in tables))


class Multilinear(LinearSystem):
    physics: Elasticity

    def _cells(self) -> tuple[Tensor, _CellTables]:
        """Return the values, (N, values, *cells), in which each cell's matrix is linear, and the
        tables that they multiply."""
        problem, grid = self.problem, self.grid
        values, by_cell = problem.fields["coefficient"], "coefficient" in problem.by_cell
        values = (values if by_cell else torch.cat(grid.corners(values), 1)) * problem.cells
        ratio = problem.fields.get("poisson_ratio", self.physics.poisson_ratio)
        lam, mu = lame(self.physics, ratio, grid.dim)
        constants = None if isinstance(lam, Tensor) else (lam, mu)
        if constants is None:
            values = torch.cat([lam * values, mu * values], 1)
        return values, _cell_tables(grid.spacing, by_cell, constants, values.dtype, values.device)

    def product(self, u: Tensor, v: Tensor) -> Tensor:
        values, tables = self._cells()
        left, right = (
            torch.cat([corner - first for corner in others], 1)  # a shift strains nothing
            for first, *others in map(self.grid.corners, (u, v))
        )
        forces = (tables.forces.to(u.dtype) @ left.flatten(2)).unflatten(1, (-1, left.shape[1]))
        return per_sample((forces * right.flatten(2)[:, None]).sum(2) * values.flatten(2))

    def norm_squared(self, u: Tensor) -> Tensor:
        differentiated = any(field.requires_grad for field in self.problem.fields.values())
        return self.product(u, u) if differentiated else super().norm_squared(u)

    def _operator(self) -> Stencil:
        (values, tables), grid, dim = self._cells(), self.grid, self.grid.dim
        around = torch.cat([grid.to_corner(values, corner) for corner in range(2**dim)], 1)
        weights = tables.stencil @ around.flatten(2)
        weights = weights.reshape(-1, *[3] * dim, dim, dim, *grid.shape)
        return Stencil(
            weights.permute(*range(1, dim + 1), 0, *range(dim + 1, 2 * dim + 3)), grid.periodic
        )

    def _source_load(self) -> Tensor:
        return elements.body_load(self.problem, "source")

    @cached_property
    def prestress(self) -> tuple[Tensor, Tensor] | None:
        if "thermal_strain" not in self.problem.fields:
            return None
        pressure, locked = self.physics._restrained(self._fields, self.grid.dim)
        load = elements.pressure_load(pressure * self.problem.cells[:, 0], self.grid)
        return load, per_sample((locked * self._weights).sum(0))
