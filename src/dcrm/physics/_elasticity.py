"""Small-strain, isotropic elasticity."""

import math
from collections.abc import Mapping
from functools import lru_cache
from itertools import product
from typing import Annotated, Any, ClassVar, Literal

import numpy as np
import pydantic
import torch
from pydantic.dataclasses import dataclass
from torch import Tensor

from dcrm._core import elements
from dcrm._core.options import STRICT
from dcrm._core.problem import Problem
from dcrm._core.stencil import Stencil
from dcrm.physics._base import Field
from dcrm.physics._linear import LinearPhysics, LinearSystem
from dcrm.physics._system import closed_form

#: The components of a symmetric tensor, in Voigt's order.
VOIGT = {2: ((0, 0), (1, 1), (0, 1)), 3: ((0, 0), (1, 1), (2, 2), (1, 2), (0, 2), (0, 1))}


@dataclass(frozen=True, kw_only=True, config=STRICT)
class Elasticity(LinearPhysics):
    """-div(stress) = f, with Young's modulus as `coefficient` and the body force f as `source`.

    A field named `poisson_ratio` takes the parameter's place. In three dimensions u and f have
    three components, and `plane` has no effect. Except in plane stress, multilinear cells lock as
    Poisson's ratio nears 1/2: the discrete solution is then stiffer than the true one.
    """

    poisson_ratio: Annotated[float, pydantic.Field(gt=-1, lt=0.5)] = 0.3
    plane: Literal["stress", "strain"] = "stress"

    components: ClassVar[int] = 2
    inputs: ClassVar[Mapping[str, Field]] = {
        "source": Field(default=0.0, components=2),
        "coefficient": Field(default=1.0, positive=True),
    }
    _turns: ClassVar[bool] = True
    _closed_form: ClassVar[bool] = True

    def density(self, u: Tensor, grad: Tensor, fields: Mapping[str, Tensor]) -> Tensor:
        ratio = fields["poisson_ratio"][0] if "poisson_ratio" in fields else self.poisson_ratio
        unit = stress_of(grad, *lame(self, ratio, len(grad)))
        stored = fields["coefficient"][0] * (unit * strain_of(grad)).sum(0) / 2
        return stored - (fields["source"] * u).sum(0)

    def _derived(self, u: Tensor, problem: Problem) -> dict[str, Tensor]:
        """Stress at the cell centres, averaged onto the nodes, and von Mises' stress."""
        dim, given = problem.grid.dim, problem.fields.get("poisson_ratio")
        ratio = self.poisson_ratio if given is None else given[:, 0]
        unit = stress_of(elements.gradient_at_centres(u, problem.grid), *lame(self, ratio, dim))
        if dim == 2:
            zz = ratio * (unit[0] + unit[1]) * (self.plane == "strain")
            unit = torch.cat([unit[:2], zz[None], unit[2:]])
        stress = problem.onto_nodes(unit.movedim(0, 1) * problem.in_cells("coefficient"))
        normal, shear = stress[:, :3], stress[:, 3:]
        square = (normal - normal.roll(1, 1)).square().sum(1) / 2 + 3 * shear.square().sum(1)
        stress = torch.cat([normal[:, :dim], shear], 1)
        return {"stress": stress, "von_mises": square.sqrt().unsqueeze(1)}

    def _count_components(self, dim: int) -> int:
        return dim

    def _input_fields(self, dim: int) -> Mapping[str, Field]:
        return {**self.inputs, "source": Field(default=0.0, components=dim)}

    def _optional_fields(self, dim: int) -> Mapping[str, Field]:
        return {**super()._optional_fields(dim), "poisson_ratio": Field(default=self.poisson_ratio)}


def lame(physics: Elasticity, ratio: Any, dim: int) -> tuple[Any, Any]:
    """Lamé's constants for a unit Young's modulus, from a number or a tensor of ratios."""
    squeeze = 1 - ratio if dim == 2 and physics.plane == "stress" else 1 - 2 * ratio
    return ratio / ((1 + ratio) * squeeze), 1 / (2 * (1 + ratio))


def strain_of(grad: Tensor) -> Tensor:
    """In Voigt's order, with engineering shear."""
    return torch.stack([grad[i, j] + grad[j, i] * (i != j) for i, j in VOIGT[len(grad)]])


def stress_of(grad: Tensor, lam: Tensor | float, mu: Tensor | float) -> Tensor:
    """In Voigt's order."""
    normal, shear = strain_of(grad).tensor_split([len(grad)])
    return torch.cat([lam * normal.sum(0) + 2 * mu * normal, mu * shear])


@lru_cache(maxsize=64)
def cell_stiffness(spacing: tuple[float, ...]) -> np.ndarray:
    """`[k, m, a, b, c, d]` couples component c at corner a to d at corner b.

    It is for a unit lambda (k = 0) or mu (k = 1) at corner m, falling to zero at the others.
    """
    dim, shapes = len(spacing), elements.basis("gauss", spacing)
    products = np.einsum("qm,kqa,lqb->mabkl", shapes[0], shapes[1:], shapes[1:])
    laplacian = np.einsum("mabkk,cd->mabcd", products, np.eye(dim))
    return np.stack([products, products.swapaxes(3, 4) + laplacian]) * math.prod(spacing) / 2**dim


def stencil_table(cell: np.ndarray) -> np.ndarray:
    """From the values of the cells round a node, one for each `cell[k]`, to its weights."""
    values, corners, _, dim, _ = cell.shape
    table = np.zeros((*[3] * dim, dim, dim, corners, values))
    for row, column in product(range(corners), repeat=2):
        table[elements.offset(row, column, dim)][:, :, row] = cell[:, row, column].transpose(
            1, 2, 0
        )
    return table.reshape(-1, corners * values)


@closed_form.register(Elasticity)
class _Multilinear(LinearSystem):
    physics: Elasticity

    def _operator(self) -> Stencil:
        problem, grid, dim = self.problem, self.grid, self.grid.dim
        values, cell = problem.fields["coefficient"], cell_stiffness(grid.spacing)
        if "coefficient" in problem.by_cell:
            cell = cell.sum(1, keepdims=True)
        else:
            values = torch.cat(grid.corners(values), 1)
        values = values * problem.cells
        lam, mu = lame(
            self.physics, problem.fields.get("poisson_ratio", self.physics.poisson_ratio), dim
        )
        if isinstance(lam, Tensor):
            values, cell = torch.cat([lam * values, mu * values], 1), np.concatenate(cell)
        else:
            cell = lam * cell[0] + mu * cell[1]
        around = torch.cat([grid.to_corner(values, corner) for corner in range(2**dim)], 1)
        weights = values.new_tensor(stencil_table(cell)) @ around.flatten(2)
        weights = weights.reshape(-1, *[3] * dim, dim, dim, *grid.shape)
        return Stencil(
            weights.permute(*range(1, dim + 1), 0, *range(dim + 1, 2 * dim + 3)), grid.periodic
        )

    def _source_load(self) -> Tensor:
        problem, grid, force = self.problem, self.grid, self.problem.fields["source"]
        share = problem.cells * grid.corner_volume
        if "source" in problem.by_cell:
            return grid.around(force * share)
        return grid.gather([f * share for f in elements.weigh_corners(grid.corners(force))])
