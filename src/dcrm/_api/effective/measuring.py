"""All that is asked of one sample, from its tests: one for a tensor, or one for each axis."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from tqdm import tqdm

from dcrm._api.effective import composition, curve, strength, subvolumes
from dcrm._api.effective.checking import has_moduli
from dcrm._api.effective.conduction import Scheme
from dcrm._api.effective.constants import engineering_constants
from dcrm._api.effective.material import Material
from dcrm._api.effective.tensor import Solved, Values, stacked, unit_loads
from dcrm._solvers import tolerances
from dcrm._solvers.driver import Driver
from dcrm._support.errors import InputError
from dcrm.models._cycles import Cycles
from dcrm.physics._solid import VOIGT

TOLERANCE = 1e-3
# An energy's error is the square of its field's, so stresses need this share of the tolerance.
_FOR_STRESS = 100
_BY_LOAD = ("effective", "lower", "upper", "tortuosity", "expansion", "percolating")


def aim(tolerance: float | None, for_stress: bool) -> float | None:
    """The tolerance of the unit loads."""
    return (
        max(tolerance / _FOR_STRESS, tolerances.SMALLEST) if tolerance and for_stress else tolerance
    )


@dataclass(frozen=True)
class Measurement:
    #: The one that gives `effective` comes first. There is none unless the law is quadratic.
    schemes: list[Scheme]
    network: Cycles | None
    tolerance: float | None
    field: bool
    #: (..., loads)
    strains: np.ndarray | None
    failure: strength.Pistoia
    subvolumes: int | None
    #: For each axis, -1 if it runs against the scanner's.
    signs: np.ndarray

    def _superposes(self, material: Material) -> bool:
        linear = has_moduli(material.physics) or curve.is_proportional(material)
        return bool(self.schemes) and linear

    def check(self, material: Material) -> None:
        name = type(material.physics).__name__
        if not self.schemes and (self.strains is None or self.subvolumes is not None):
            known = "known to be " if material.law.obstacle else ""
            cause = f"its energy is not {known}a convex quadratic"
            cause = "it has history" if material.law.history else cause
            raise InputError(
                f"{name} has no effective property, as {cause}. Give strain= (--strain), for its "
                "mean stress there, and no subvolumes."
            )
        by_load = material.apparent in ("mixed", "mirrored")
        if by_load and self.strains is not None and not self._superposes(material):
            raise InputError(
                f"Under {material.apparent} conditions each load has its own supports, so they can "
                f"be combined only for a linear law, which {name} is not. Give apparent='uniform'."
            )
        if self.subvolumes is not None:
            subvolumes.check(self.subvolumes, material)

    def count_loads(self, material: Material) -> int:
        loads = len(self.schemes) * len(material.directions) * (self.subvolumes or 1)
        if self.strains is None or self._superposes(material):
            return loads
        return loads + math.prod(self.strains.shape[:-1])

    def __call__(self, tests: list[Material], bar: "tqdm[Any]") -> Values:
        each = [self._test(material, bar) for material in tests]
        values = stacked(each) if each[1:] else each[0]
        for name, total in (("iterations", np.sum), ("converged", np.all)):
            values |= {name: total(values[name])} if name in values else {}
        if self.subvolumes:
            plain = replace(self, field=False, strains=None, subvolumes=None)
            loads = len(tests) * plain.count_loads(tests[0])
            values["subvolumes"], converged = subvolumes.survey(
                tests,
                values,
                self.subvolumes,
                lambda parts: plain(parts, tqdm(disable=True)),
                lambda share: bar.update(min(share * loads, (bar.total or 0) - bar.n)),
            )
            if "converged" in values:
                values["converged"] = values["converged"] & converged
        return values | {"porosity": np.float64(composition.porosity(tests[0]))}

    def _test(self, material: Material, bar: "tqdm[Any]") -> Values:
        signs = self._load_signs(material)
        strains = None if self.strains is None else self.strains * signs
        values, solved = self._unit_loads(material, bar) if self.schemes else ({}, [])
        if strains is not None and self._superposes(material):
            values |= curve.by_superposition(values, strains)
            values |= self._strength(material, values, solved, strains) if material.is_solid else {}
        elif strains is not None:
            driver, tolerance = Driver(material.physics, self.network), self.tolerance or TOLERANCE
            found = curve.by_minimising(material, strains, tolerance, driver, self.field, bar)
            values |= found | {"converged": found["converged"] & values.get("converged", True)}
        if "solution" in values and values["solution"].shape[-1 - material.grid.dim] == 1:
            values["solution"] = values["solution"].squeeze(-1 - material.grid.dim)
        if material.axis is not None:
            values = self._along_axis(values, material)
        else:
            values = self._as_tensor(values, material, signs)
        return values | ({"stress": values["flux"]} if material.is_solid and self.field else {})

    def _unit_loads(self, material: Material, bar: "tqdm[Any]") -> tuple[Values, Solved]:
        first, *others = self.schemes
        given = self.network, aim(self.tolerance, material.is_solid and self.strains is not None)
        values, solved = unit_loads(material, first, *given, self.field, bar)
        for other in others:
            solved = []  # only a solid's are used, and it has one scheme
            each = {first: values, other: unit_loads(material, other, *given, False, bar)[0]}
            values = values | _bracket(each["volumes"], each["nodes"])
        return values, solved

    def _strength(
        self, material: Material, values: Values, solved: Solved, strains: np.ndarray
    ) -> Values:
        rows, field = strains.reshape(-1, strains.shape[-1]), self.field or strains.ndim == 1
        each = [strength.of_unit_loads(material, solved, row, field) for row in rows]
        found = stacked(each, strains.shape[:-1])
        if material.axis is not None:
            stress = self.failure.mean_stress(material, solved, values["effective"].item())
            found["failure_load"] = np.float64(stress * _area(material))
        return found

    def _load_signs(self, material: Material) -> np.ndarray:
        """A tensor's loads are along the scanner's axes, however the scan was stored."""
        dim, signs = material.grid.dim, self.signs
        if material.axis is not None:
            return np.ones(1)
        if material.is_solid:
            return np.array([signs[i] * signs[j] for i, j in VOIGT[dim]])
        return np.resize(signs[:dim], len(material.directions))

    def _as_tensor(self, values: Values, material: Material, signs: np.ndarray) -> Values:
        for name in values.keys() & {"effective", "volumes", "nodes"}:
            values[name] = values[name] * np.outer(signs, signs)
        for name in values.keys() & {"expansion", "mean_stress"}:
            values[name] = values[name] * signs
        for name in values.keys() & {"solution", "flux"} if self.strains is None else ():
            for load in np.flatnonzero(signs < 0):
                values[name][load] *= -1
        if material.is_solid and "effective" in values:
            values |= engineering_constants(values["effective"], material.grid.dim)
        return values

    def _along_axis(self, values: Values, material: Material) -> Values:
        """A test between faces has no axis for its one load."""
        for name in values.keys() & {*_BY_LOAD, "volumes", "nodes"}:
            values[name] = values[name].ravel()[0]
        if self.strains is None:
            return values | {name: values[name][0] for name in values.keys() & {"solution", "flux"}}
        values["mean_stress"] = values["mean_stress"][..., 0]
        return values | {"force": values["mean_stress"] * _area(material)}


def _area(material: Material) -> float:
    return float((np.delete(material.grid.size, material.axis or 0) * material.length).prod())


def _bracket(volumes: Values, nodes: Values) -> Values:
    met = {"converged": volumes["converged"] & nodes["converged"]} if "converged" in nodes else {}
    return met | {
        "lower": volumes["lower"],
        "upper": nodes["upper"],
        "volumes": volumes["effective"],
        "nodes": nodes["effective"],
        "iterations": volumes["iterations"] + nodes["iterations"],
    }
