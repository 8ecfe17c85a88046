"""Small-strain, isotropic elasticity in the plane."""

from collections.abc import Mapping
from functools import lru_cache
from itertools import product
from typing import Annotated, ClassVar, Literal

import numpy as np
import pydantic
import torch
from pydantic.dataclasses import dataclass
from torch import Tensor

from dcrm._core import elements
from dcrm._core.grid import Grid
from dcrm._core.options import STRICT
from dcrm._core.problem import Problem
from dcrm._core.stencil import Stencil
from dcrm.physics._base import Field
from dcrm.physics._linear import LinearPhysics, LinearSystem
from dcrm.physics._system import discretise


@dataclass(frozen=True, kw_only=True, config=STRICT)
class Elasticity(LinearPhysics):
    """-div(stress) = f, with Young's modulus as `coefficient` and the body force f as `source`.

    Bilinear cells lock as Poisson's ratio nears 1/2 in plane strain: the discrete solution is then
    stiffer than the true one.
    """

    poisson_ratio: Annotated[float, pydantic.Field(gt=-1, lt=0.5)] = 0.3
    plane: Literal["stress", "strain"] = "stress"

    components: ClassVar[int] = 2
    inputs: ClassVar[Mapping[str, Field]] = {
        "source": Field(default=0.0, components=2),
        "coefficient": Field(default=1.0, positive=True),
    }

    def density(self, u: Tensor, grad: Tensor, fields: Mapping[str, Tensor]) -> Tensor:
        xx, yy, xy = self._stress(grad, fields["coefficient"][0])
        stored = (xx * grad[0, 0] + yy * grad[1, 1] + xy * (grad[0, 1] + grad[1, 0])) / 2
        return stored - (fields["source"] * u).sum(0)

    @property
    def _lame(self) -> tuple[float, float]:
        """Lamé's constants for a unit Young's modulus."""
        nu = self.poisson_ratio
        squeeze = 1 - nu if self.plane == "stress" else 1 - 2 * nu
        return nu / ((1 + nu) * squeeze), 1 / (2 * (1 + nu))

    def _stress(self, grad: Tensor, modulus: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        lam, mu = self._lame
        dilation = lam * (grad[0, 0] + grad[1, 1])
        return (
            modulus * (dilation + 2 * mu * grad[0, 0]),
            modulus * (dilation + 2 * mu * grad[1, 1]),
            modulus * mu * (grad[0, 1] + grad[1, 0]),
        )

    def _derived(self, u: Tensor, problem: Problem) -> dict[str, Tensor]:
        """Stress (xx, yy, xy) at the cell centres, averaged onto the nodes, and von Mises'."""
        grid = problem.grid
        grad = elements.gradient_at_points(u, grid, "corners").mean(2)
        modulus = torch.stack(grid.corners(problem.fields["coefficient"][:, 0])).mean(0)
        in_cells = torch.stack(self._stress(grad, modulus), 1) * problem.cells
        stress = grid.around(in_cells) / grid.around(problem.cells).clamp(min=1)
        xx, yy, xy = stress.split(1, 1)
        zz = self.poisson_ratio * (xx + yy) * (self.plane == "strain")
        von_mises = (((xx - yy) ** 2 + (yy - zz) ** 2 + (zz - xx) ** 2) / 2 + 3 * xy**2).sqrt()
        return {"stress": stress, "von_mises": von_mises}

    def _null_modes(self, grid: Grid) -> Tensor | None:
        translations = super()._null_modes(grid)
        if translations is None or any(grid.periodic):
            return translations
        x, y = grid.coordinates()
        return torch.cat([translations, torch.stack([-y, x])[None] / max(grid.size)])


@lru_cache(maxsize=64)
def _stiffness_table(lame: tuple[float, float], spacing: tuple[float, float]) -> list[list[float]]:
    """From the modulus at the 4 corners of a node's 4 cells to its 3 x 3 x 2 x 2 weights."""
    lam, mu = lame
    shapes = np.array(elements.basis("gauss", spacing))
    products = np.einsum("qm,kqa,lqb->abklm", shapes[0], shapes[1:], shapes[1:])
    laplacian = np.einsum("abkkm,cd->abcdm", products, np.eye(2))
    cell = lam * products + mu * (products.swapaxes(2, 3) + laplacian)
    table = np.zeros((3, 3, 2, 2, 4, 4))
    for row, column in product(range(4), repeat=2):
        table[elements.offset(row, column)][:, :, row] = cell[row, column]
    return (table.reshape(36, 16) * (spacing[0] * spacing[1] / 4)).tolist()


@discretise.register(Elasticity)
class _Bilinear(LinearSystem):
    physics: Elasticity

    def _operator(self) -> Stencil:
        grid, modulus = self.grid, self.problem.fields["coefficient"]
        in_cells = torch.cat(grid.corners(modulus), 1) * self.problem.cells
        around = torch.cat([grid.to_corner(in_cells, corner) for corner in range(4)], 1)
        table = modulus.new_tensor(_stiffness_table(self.physics._lame, grid.spacing))
        weights = (table @ around.flatten(2)).reshape(-1, 3, 3, 2, 2, *grid.shape)
        return Stencil(weights.permute(1, 2, 0, 3, 4, 5, 6), grid.periodic)

    def _source_load(self) -> Tensor:
        def mass(low: Tensor, high: Tensor) -> tuple[Tensor, Tensor]:
            return 2 * low + high, low + 2 * high

        grid = self.grid
        cells = self.problem.cells * (grid.spacing[0] * grid.spacing[1] / 36)
        west, east = (
            grid.spread(low * cells, high * cells, 1)
            for side in mass(*grid.ends(self.problem.fields["source"], 0))
            for low, high in [mass(*grid.ends(side, 1))]
        )
        return grid.spread(west, east, 0)
