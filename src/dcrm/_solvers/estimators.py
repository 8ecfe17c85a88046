"""A posteriori estimators: upper bounds on the squared energy norm of the error, from a residual.

docs/error-bound.md derives each.
"""

import math
from collections.abc import Callable

import numpy as np
import torch

from dcrm._grid.energy.closed_forms import discretise
from dcrm._grid.energy.system import System
from dcrm._grid.kernels.equilibration import EquilibratedFlux
from dcrm._grid.kernels.links import as_volume
from dcrm._grid.operators import LinkOperator
from dcrm._solvers import tolerances
from dcrm._solvers.certificate import Estimator
from dcrm._solvers.samples import Sample
from dcrm._solvers.set_up import SetUp
from dcrm._support import vectors


def by_equilibrated_flux(
    operator: LinkOperator, equilibration: EquilibratedFlux | None = None
) -> Estimator:
    """Sends the residual along a spanning tree, to a fixed node or the ground."""
    if operator.ground is None:
        return lambda residual: (equilibration or operator.equilibration).energy(
            residual, operator.links
        )
    grounded = operator.free & (operator.ground > 0)
    resistance = np.divide(1, operator.ground, np.zeros(grounded.shape), where=grounded)
    others = as_volume(operator.free & ~grounded, operator.dim)
    towards_ground = operator.equilibration_over(others) if others.any() else None

    def bound(residual: np.ndarray) -> float:
        on_links = towards_ground.energy(residual, operator.links) if towards_ground else 0.0
        return on_links + vectors.weighted_square(resistance, residual)

    return bound


def by_unit_material(system: System, set_up_for: Callable[[Sample], SetUp]) -> Estimator:
    """Balances the residual with a coefficient of 1, and takes that stress's real energy."""
    problem, a = system.problem, system.problem.fields["coefficient"]
    unit, dual = (
        Sample(discretise(system.physics, problem.with_fields(coefficient=values)))
        for values in (torch.ones_like(a[:1]), 1 / a)
    )
    set_up, compliance = set_up_for(unit), dual.operator()

    def bound(residual: np.ndarray) -> float:
        if (cg := set_up.solve(residual, tolerances.UNIT_RESIDUAL)) is None:
            return math.inf
        return tolerances.UNIT_ALLOWANCE * max(0.0, compliance.norm_squared(cg.u))

    return bound
