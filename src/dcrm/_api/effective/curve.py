"""A material's mean stress at given strains."""

from typing import Any

import numpy as np
import torch

from dcrm._api.effective import strength
from dcrm._api.effective.material import Material
from dcrm._api.effective.tensor import Values, stacked
from dcrm._compiler.definition import by_torch
from dcrm._grid.components import find_components
from dcrm._grid.energy.compiled import points_of
from dcrm._grid.energy.system import System
from dcrm._grid.intake.frame import as_array
from dcrm._solvers import tolerances
from dcrm._solvers.driver import Driver
from dcrm._solvers.request import Request
from dcrm._solvers.samples import Sample
from dcrm._support.errors import InputError, warn


def checked_strains(strain: Any, material: Material) -> np.ndarray:
    """(..., loads): a row for each."""
    strains, names = as_array("strain", strain).astype(float), list(material.directions.values())
    rows = strains if material.axis is None else strains[..., None]
    if not (
        rows.size
        and np.isfinite(rows).all()
        and rows.ndim <= 2
        and rows.shape[-1:] == (len(names),)
    ):
        row = f"a row ({', '.join(names)})" if material.axis is None else "a number"
        raise InputError(
            f"strain must be {row} or a list of them, all finite. It has the shape {strains.shape}."
        )
    return rows


def is_proportional(material: Material) -> bool:
    """Whether its stress is: the law is quadratic, and has no stress at rest."""
    law = material.law
    return law.is_quadratic and law.response == tuple(law.slopes[:, 1:].flat)


def by_superposition(units: Values, strains: np.ndarray) -> Values:
    """From the results of the unit loads, each with a first axis for those."""
    fields = {k: np.tensordot(strains, units[k], 1) for k in units.keys() & {"solution", "flux"}}
    return {"mean_stress": strains @ units["effective"], **fields}


def by_minimising(
    material: Material, strains: np.ndarray, tolerance: float, driver: Driver, field: bool, bar: Any
) -> Values:
    """Each strain starts from the last one's field, scaled, or from a uniform one if better."""
    solid, rows = _carrying(material), []
    fields, free = material.cells(solid, np.float64).fields, material.free(solid)
    loads, last, u = list(material.directions), np.zeros(strains.shape[-1]), np.zeros(free.shape)
    for strain in strains.reshape(-1, len(loads)):
        gradient = np.tensordot(strain, material.unit_gradients[loads], 1)
        # A potential falls along its load, and `at_centres` takes the opposite field.
        sign = 1 if material.is_solid else -1
        system = material.system(fields, solid, free, sign * gradient)
        _check_strain(material, system, strain)
        u = u * (strain @ last / (last @ last) if last.any() else 0)
        u, nominal, row = _equilibrium(system, u, tolerance, driver)
        stress = material.scale * sign * nominal
        mean = material.unit_gradients[loads].reshape(len(loads), -1) @ stress.mean(
            tuple(range(1, u.ndim))
        )
        if not row["converged"]:
            warn(f"At the strain {np.squeeze(strain)}, the tolerance was not reached. Loosen it.")
        if field:
            whole, row["flux"] = material.at_centres(sign * u, gradient, stress, solid)
            row["solution"] = material.length * whole
        if material.is_solid:
            row |= strength.of_state(material, system, u, field or strains.ndim == 1)
        rows.append(row | {"mean_stress": mean})
        last = strain
        bar.update()
    curve = stacked(rows, strains.shape[:-1])
    if material.axis is not None:
        curve["percolating"] = np.array([solid.sum() / material.solid.sum()])
    return curve | {"iterations": curve["iterations"].sum(), "converged": curve["converged"].all()}


def _carrying(material: Material) -> np.ndarray:
    """The cells of the pieces that touch both faces, or that run through a periodic cell."""
    pieces = find_components(material.solid, material.grid.periodic, by_corners=True)
    if all(material.grid.periodic):
        solid = pieces.cells_of(pieces.windings.trace(0, 1, 2) > 0)
    else:
        solid = material.loaded(pieces, material.axis or 0)
    if not solid.any():
        raise InputError(
            "No piece of the material connects the two faces, or runs through a periodic cell, so "
            "it carries no stress. Check the materials and the axis."
        )
    return solid


def _check_strain(material: Material, system: System, strain: np.ndarray) -> None:
    name, law = type(material.physics).__name__, material.law
    terms = by_torch(material.physics, points_of(law, system.problem))
    if not np.isfinite(terms[0]).all():
        raise InputError(
            f"{name}'s energy is not finite at the strain {np.squeeze(strain)}. A strain is the "
            "change of length over the length, as 0.1 for 10%, and is above -1."
        )
    if terms[1 :: 1 + law.dim].any():
        raise InputError(
            f"{name}.density has a term in u itself, such as a load, so it has no effective "
            "property. Leave that term out."
        )


def _equilibrium(
    system: System, u: np.ndarray, tolerance: float, driver: Driver
) -> tuple[np.ndarray, np.ndarray, Values]:
    """The field, the density's derivative by cell, and what the solves report."""
    start, aim, mean, steps = torch.from_numpy(u)[None], tolerance, np.inf, 0
    while True:
        outputs = driver(system, Request(aim), start)
        start, steps = outputs["solution"], steps + int(outputs["iterations"])
        sample = Sample(system, compiled=system.law.compiles_for(u.size))
        nominal = sample.functional.nominal_stress(u := start[0].numpy())
        earlier, mean = mean, nominal.mean(tuple(range(1, u.ndim)))
        steady = np.abs(mean - earlier).max() <= tolerance * np.abs(mean).max()
        steady |= float(outputs["error_estimate"]) <= tolerances.SMALLEST
        aim /= tolerances.STRESS_REFINEMENT
        if steady or not outputs["converged"] or aim < tolerances.SMALLEST:
            met = steady or (bool(outputs["converged"]) and aim < tolerances.SMALLEST)
            return u, nominal, {"iterations": np.array(steps), "converged": np.array(met)}
