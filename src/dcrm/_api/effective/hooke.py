"""The estimator for a periodic cell of Hooke's law, which gives its stiffness a lower bound."""

from typing import cast

import numpy as np
import torch
from torch import Tensor

from dcrm._compiler.cells import Cells
from dcrm._grid.grid import Grid, at
from dcrm._multigrid.hierarchy import elastic_cells
from dcrm._solvers.certificate import Estimator
from dcrm.physics._elasticity import Elasticity
from dcrm.physics._solid import lame


def by_mean_material(cells: Cells) -> Estimator:
    """The mean material's stress balances the residual. Its complementary energy is the energy of
    a material whose bulk and shear moduli are mean^2 / real."""
    grid, dim, physics = cells.grid, cells.grid.dim, cast(Elasticity, cells.law.physics)
    modulus, ratio = cells.fields["coefficient"][0], cells.fields["poisson_ratio"][0]
    lam, mu = (modulus * unit for unit in lame(physics, ratio, dim))
    means = [m.mean() for m in (lam + 2 / dim * mu, mu)]
    dual = _cells_of(grid, means[0] ** 2 / (lam + 2 / dim * mu), means[1] ** 2 / mu)
    compliance, axes = _compliance(_cells_of(grid, *means)), tuple(range(-dim, 0))

    def bound(residual: np.ndarray) -> float:
        waves = torch.view_as_real(torch.fft.rfftn(torch.from_numpy(residual), dim=axes))
        waves = sum(compliance[:, d] * waves[d] for d in range(dim))  # type: ignore[assignment]
        response = torch.fft.irfftn(torch.view_as_complex(waves), grid.shape, axes)
        return max(0.0, dual.product(residual, response.contiguous().numpy()))

    return bound


def _cells_of(grid: Grid, bulk: np.ndarray, mu: np.ndarray) -> Cells:
    ratio = (grid.dim * bulk - 2 * mu) / (grid.dim * (grid.dim - 1) * bulk + 2 * mu)
    return elastic_cells(Elasticity(), grid, 2 * mu * (1 + ratio), ratio)


def _compliance(uniform: Cells) -> Tensor:
    """The inverse of its stiffness, for each wave but the constant one."""
    grid, dim = uniform.grid, uniform.grid.dim
    impulses, forces = np.zeros((2, dim, dim, *grid.shape))
    impulses[at(*[0] * dim)] = -np.eye(dim)
    for impulse, force in zip(impulses, forces, strict=True):
        uniform.product(force, impulse)
    stiffness = torch.fft.rfftn(torch.from_numpy(forces), dim=tuple(range(-dim, 0))).real
    stiffness[at(*[0] * dim)] = torch.eye(dim)
    compliance = stiffness.movedim((0, 1), (-2, -1)).inverse().movedim((-2, -1), (0, 1))
    compliance[at(*[0] * dim)] = 0
    return compliance.contiguous()[..., None]
