"""The effective thermal expansion, from the fields of the unit strains and one more solve."""

from collections.abc import Callable, Sequence
from typing import cast

import numpy as np

from dcrm._api.effective.gradient import Body, GradientProblem
from dcrm._compiler.cells import Cells
from dcrm._compiler.laws import law_of
from dcrm._solvers.set_up import SetUp
from dcrm._support import vectors
from dcrm.physics import Elasticity


def scaled_spectrum(stiffness: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The eigenvalues and vectors of the stiffness with a unit diagonal, and its scaling."""
    diagonal = stiffness.diagonal()
    factors = np.where(diagonal > 1e-13, diagonal, np.inf) ** -0.5
    return *np.linalg.eigh(stiffness * np.outer(factors, factors)), factors


def free_expansion(
    loads: Sequence[tuple[GradientProblem, np.ndarray]],
    stiffness: np.ndarray,
    expansion: np.ndarray,
    set_up_for: Callable[[GradientProblem], SetUp],
    tolerance: float | None,
) -> tuple[np.ndarray, bool]:
    """The mean strain at no mean stress, C^-1 b, for a unit rise; and whether its solves converged.

    By reciprocity, b_k is the work of the thermal pressure p on load k's field (Levin, Mech. Solids
    2, 1967): the integral of p div(U_k). That is only of first order in the field's error. So, with
    w the response to p and r_k the field's residual, r_k . w is added, which leaves the product of
    two errors. A component that a mechanism leaves undetermined is NaN.
    """
    values, modes, factors = scaled_spectrum(stiffness)
    stiff, size = values > 30 * min(tolerance or 1e-4, 1e-3), np.abs(expansion).max() or 1.0
    least = min(stiffness.diagonal()[factors > 0], default=0.0)
    solved: dict[Body, tuple[np.ndarray, np.ndarray, float]] = {}
    stresses, converged = [], True
    for problem, u in loads:
        if (body := problem.body) not in solved:
            load, pressure, locked = _thermal_load(body, expansion / size)
            response = np.zeros_like(load)
            if np.abs(load * body.operator.free).max() > 1e-13 * locked / problem.percolating.size:
                share = tolerance and max(1e-16, tolerance * least * problem.volume / locked) ** 0.5
                response, met = set_up_for(problem).adjoint(load, share)
                converged &= met
            solved[body] = load, response, pressure
        load, response, pressure = solved[body]
        problem.residual(u, residual := np.empty_like(u))
        work = vectors.dot(load, u) + vectors.dot(residual, response)
        stresses.append(pressure * problem.strain.trace() + work / problem.volume)
    amounts = (factors * stresses) @ modes[:, stiff] / values[stiff]
    loose = (modes[:, ~stiff] ** 2).sum(1) > 1e-4
    return np.where(loose, np.nan, size * factors * (modes[:, stiff] @ amounts)), converged


def _thermal_load(body: Body, strain: np.ndarray) -> tuple[np.ndarray, float, float]:
    """Where all motion is prevented: the nodal forces, the mean pressure, and twice the energy."""
    grid, dim, physics = (
        body.cells.grid,
        body.cells.grid.dim,
        cast(Elasticity, body.material.physics),
    )
    fields = {**body.cells.fields, "source": np.broadcast_to(0.0, (dim, *grid.cells))}
    fields["thermal_strain"] = np.broadcast_to(strain, (1, *grid.cells))
    law, (zero, load) = (
        law_of(physics, dim, frozenset(fields)),
        np.zeros((2, dim, *grid.shape)),
    )
    energy = Cells(law, grid, fields, fields.keys(), body.cells.solid).forces(load, zero)
    return load, float(physics._restrained(fields, dim)[0].mean()), 2 * energy
