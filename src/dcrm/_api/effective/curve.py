"""A material's mean stress at given strains."""

from typing import Any

import numpy as np
from torch import Tensor
from torch.utils._pytree import tree_map

from dcrm._api.effective import strength
from dcrm._api.effective.material import Material
from dcrm._api.effective.offset_yield import OffsetYield
from dcrm._api.effective.tensor import Values, stacked
from dcrm._compiler.definition import by_torch
from dcrm._grid.components import find_components
from dcrm._grid.energy.compiled import points_of
from dcrm._grid.energy.system import System
from dcrm._grid.intake.frame import as_array
from dcrm._grid.problem import Problem
from dcrm._solvers.driver import Driver
from dcrm._solvers.path import Path
from dcrm._solvers.request import Request
from dcrm._solvers.samples import Sample
from dcrm._solvers.verification import Outputs
from dcrm._support.errors import InputError, NoEquilibrium, warn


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
    """The strains are a path: each starts from the last one's field and state."""
    each = strains.reshape(-1, len(material.directions))
    test, rows = _Test(material, tolerance, driver, len(each)), list[Values]()
    history, shown = test.path.history, field or strains.ndim == 1
    offset = OffsetYield.of(material, each, test.mean_stress_at) if history else None
    for index, strain in enumerate(each):
        try:
            system, outputs = test.reach(strain)
            row = test.measured(system, outputs, field, shown)
            if offset:
                offset.follow(index, test.whole_stress)
        except NoEquilibrium as stall:
            message = f"No equilibrium was found at the strain {np.squeeze(strain)}. {stall}"
            if not rows:
                raise InputError(message) from None
            warn(f"{message} From there on, the curve is NaN.")
            rows += [tree_map(_missing, rows[-1])] * (len(each) - index)
            break
        if not row["converged"]:
            warn(f"At the strain {np.squeeze(strain)}, the tolerance was not reached. Loosen it.")
        test.path.commit(system, outputs["solution"])
        states = _of_state(history.by_cell(system.problem), test.solid, shown) if history else {}
        rows.append(states | row)  # a state may be named stress
        del system, outputs
        bar.update()
    curve = stacked(rows, strains.shape[:-1])
    if material.axis is not None:
        curve["percolating"] = np.array([test.solid.sum() / material.solid.sum()])
    if offset:
        curve["yield_stress"] = np.float64(offset.stress)
    if history and field:
        curve["state"] = {name: v[0].numpy() for name, v in history.at_points().items()}
    return curve | {"iterations": np.array(test.iterations), "converged": curve["converged"].all()}


def _of_state(states: dict[str, Tensor], solid: np.ndarray, shown: bool) -> Values:
    """Each one's mean over the cells that carry the load; and its field, if those are `shown`."""
    fields = {name: values[0].squeeze(0).numpy() for name, values in states.items()}
    axes = tuple(range(-solid.ndim, 0))
    means = {f"mean_{name}": values.mean(axes, where=solid) for name, values in fields.items()}
    return means | {name: values * solid for name, values in fields.items() if shown}


def _missing(values: Any) -> np.ndarray:
    return np.full_like(values, False if np.asarray(values).dtype == bool else np.nan)


class _Test:
    """One material, which is taken from strain to strain."""

    def __init__(self, material: Material, tolerance: float, driver: Driver, steps: int) -> None:
        self._material, self.solid = material, _carrying(material)
        self._units = material.unit_gradients[list(material.directions)]
        # A potential falls along its load, and `at_centres` takes the opposite field.
        self._sign = 1 if material.is_solid else -1
        fields, free = material.cells(self.solid, np.float64).fields, material.free(self.solid)
        self._rest = material.system(fields, self.solid, free, 0 * self._units[0]).problem
        self.path = Path(material.physics, self._rest, Request(tolerance), driver, steps)
        self._strain, self._change = np.zeros((2, len(self._units)))
        self.iterations = 0
        #: A solid's mean stress where it was last `measured`, as `stress_and_strain` orders it.
        self.whole_stress = np.zeros(0)

    def reach(self, strain: np.ndarray) -> tuple[System, Outputs]:
        problem = self._rest.with_fields()
        problem.mean_gradient = self._sign * np.tensordot(strain, self._units, 1)
        _check_strain(self._material, problem, strain)
        last, self._change, self._strain = self._change, strain - self._strain, strain
        ratio = self._change @ last / (last @ last) if last.any() else 0.0
        system, outputs = self.path.advance(problem, ratio)
        self.iterations += int(outputs["iterations"])
        return system, outputs

    def mean_stress_at(self, strain: np.ndarray) -> np.ndarray:
        """As `whole_stress`. The state stays as it is."""
        self.measured(*self.reach(strain), False, False)
        return self.whole_stress

    def measured(self, system: System, outputs: Outputs, field: bool, shown: bool) -> Values:
        """With the whole `field`; or only the stress' size and the energy, if those are `shown`."""
        material, sign, u = self._material, self._sign, outputs["solution"][0].numpy()
        mean = self._units.reshape(len(self._units), -1) @ outputs["mean_stress"][0].numpy()
        row: Values = {"mean_stress": material.scale * sign * mean}
        row["converged"] = outputs["converged"][0].numpy()
        if field:
            functional = Sample(system, compiled=system.law.compiles_for(u.size)).functional
            stress = material.scale * sign * functional.nominal_stress(u)
            gradient = sign * np.asarray(system.problem.mean_gradient)
            whole, row["flux"] = material.at_centres(sign * u, gradient, stress, self.solid)
            row["solution"] = material.length * whole
        if material.is_solid:
            found, self.whole_stress = strength.of_state(material, system, u, shown)
            row |= found
        return row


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


def _check_strain(material: Material, problem: Problem, strain: np.ndarray) -> None:
    name, law = type(material.physics).__name__, material.law
    terms = by_torch(material.physics, points_of(law, problem))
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
