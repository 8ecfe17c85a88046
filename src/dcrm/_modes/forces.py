"""The energy's exact gradient in the modes' coefficients, for one pass of the forces."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from dcrm._grid.energy.system import System
from dcrm._modes.basis import Basis
from dcrm._solvers.functional import Functional
from dcrm._solvers.samples import Sample


def with_lifts(
    basis: Basis, origin: Tensor, systems: Sequence[System], coefficients: Tensor
) -> Tensor:
    """A copy that meets each member's fixed values."""
    coefficients = coefficients.clone()
    for row, system in zip(coefficients, systems if basis.lifts else (), strict=False):
        values = system.problem.boundary.flatten()[basis.fixed]
        row[: 1 + basis.lifts] = basis.lifted(values - basis.fixed_values(origin))
    return coefficients


def nodal_forces(functional: Functional, u: Tensor) -> Tensor:
    """Return the forces at a flat field in surface form, or NaN if its energy is not finite."""
    point = u.view(functional.free.shape).numpy()
    energy = functional.evaluate(point, residual := np.empty_like(point))
    return torch.from_numpy(residual if energy < math.inf else residual + math.nan).flatten()


def modal_forces(
    basis: Basis, origin: Tensor, systems: Sequence[System], coefficients: Tensor
) -> Tensor:
    """(N, modes)"""
    fields = coefficients.float() @ basis.rows
    for change, system in zip(fields, systems, strict=True):
        u = basis.ties.to_surface((origin + change)[None])[0]
        u[basis.fixed] = system.problem.boundary.flatten()[basis.fixed]
        change.copy_(nodal_forces(Sample(system).functional, u))
    return (fields @ basis.modes.T).double()
