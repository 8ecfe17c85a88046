"""A random load path, perhaps with bounds, through a public call and against `return_map`."""

import copy
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np

import dcrm
from scripts.stress.drawing import pattern
from scripts.stress.own_laws import copy_of
from scripts.stress.return_map import Body
from scripts.stress.trial import Verdict

_VOIGT = {2: [0, 4, 1], 3: [0, 4, 8, 5, 2, 1]}
# What a solve to rounding is held to, as the reference resolves no less.
_RESOLVED = 1e-7
# A load within this share of the limit may be taken for either side of it.
_NEAR_THE_LIMIT = 0.02


@dataclass
class Trip:
    """A block is clamped on its left. Its right end is moved, or pulled, or it bears a load."""

    law: str
    cells: dict[str, np.ndarray]
    spacing: np.ndarray
    fixed: np.ndarray
    values: np.ndarray
    forces: np.ndarray
    bounds: dict[str, np.ndarray]
    factors: np.ndarray
    tolerance: float | None
    #: How it is called: "path", by "functions" of time, or "resumed" from its state half-way.
    call: str
    own: bool

    def __str__(self) -> str:
        extras = "".join(f", {name}" for name in [*self.bounds, *["own"] * self.own])
        shape = self.cells["coefficient"].shape
        return f"{self.law} {self.call} {shape}, tolerance {self.tolerance or 0:.0e}{extras}"


def draw(seed: int, law: str | None = None, dim: int | None = None) -> Trip:
    rng = np.random.default_rng([seed, 27])
    law = law or rng.choice(["poisson", "elasticity", "plasticity"], p=[0.2, 0.2, 0.6])
    dim = dim or (3 if rng.random() < 0.2 else 2)
    large = dim == 2 and rng.random() < (0.05 if law == "plasticity" else 0.3)
    shape = rng.integers(25, 40, 2) if large else rng.integers(2, 12 if dim == 2 else 6, dim)
    unit, length = 10.0 ** rng.integers(-3, 12), 10.0 ** rng.integers(-4, 3)
    spacing, count = length * rng.uniform(1, 2, dim), 1 if law == "poisson" else dim

    def phases(low: float, high: float) -> np.ndarray:
        return np.where(pattern(rng, shape, 0.5), *rng.uniform(low, high, 2))

    cells = {"coefficient": unit * 10 ** phases(0, 2)}
    if shape.min() > 3 and rng.random() < 0.3:  # a hole
        cells["coefficient"][tuple(slice(n // 2, n // 2 + 1 + n // 5) for n in shape - 1)] = 0
    if law != "poisson":
        cells["poisson_ratio"] = phases(0, 0.45)
    if law == "plasticity":
        cells["yield_stress"] = unit * 2e-3 * 10 ** phases(0, 0.7)
        cells["hardening"] = unit * 10 ** phases(-2.5, 0) * (rng.random() < 0.7)

    fixed, (values, forces) = np.zeros((count, *shape + 1), bool), np.zeros((2, count, *shape + 1))
    fixed[:, 0], reach = True, 2e-3 * shape[0] * spacing[0] * 10 ** rng.uniform(-0.5, 1)
    if rng.random() < 0.5:
        moved = slice(rng.choice([1, count]))
        fixed[moved, -1], values[moved, -1].T[...] = True, reach * rng.normal(size=count)[moved]
    else:
        direction = rng.normal(size=count) * np.r_[1, [shape[1] / shape[0] / 3] * 2][:count]
        forces[:, -1].T[...] = direction * unit * 2e-3 * spacing[1:].prod() * rng.uniform(0.3, 2)
    bounds = {}
    for name, sign in (("lower", -1), ("upper", 1)):
        if rng.random() < (0.25 if law == "plasticity" else 0.7):
            gaps = reach * rng.uniform(0, 0.3) * np.where(pattern(rng, shape + 1, 0.5), 1, 2)
            binds = ~fixed & (np.arange(count) == rng.integers(count)).reshape(-1, *[1] * dim)
            if rng.random() < 0.6:  # on one face alone
                binds[:, :, 1:] = False
            bounds[name] = sign * np.where(binds, gaps, np.inf)
    factors = rng.choice([-1, -0.5, 0, 0.3, 0.6, 1, 1, 1.5], rng.integers(1, 7))
    tolerance = None if rng.random() < 0.25 else 10.0 ** -rng.integers(2, 8)
    call, own = rng.choice(["path", "path", "functions", "resumed"]), rng.random() < 0.15
    return Trip(law, cells, spacing, fixed, values, forces, bounds, factors, tolerance, call, own)


def _answer(trip: Trip) -> dict[str, np.ndarray]:
    """The steps that converged."""
    options = {"plane": "strain"} if trip.law == "elasticity" else {}
    if trip.law != "poisson":  # the independent solver has plain cells
        options["element"] = "multilinear"
    physics = dcrm.physics._BUILT_IN[trip.law](**options)
    loads = {"boundary": trip.values[None], "point_load": trip.forces[None]}
    given: dict[str, Any] = {name: values[None] for name, values in trip.bounds.items()}
    given |= trip.cells | {"cells": [*trip.cells], "spacing": trip.spacing}
    given |= {"boundary_type": trip.fixed[None], "tolerance": trip.tolerance}
    given["physics"] = copy_of(physics) if trip.own else physics
    factors, half, results = trip.factors, len(trip.factors) // 2, []
    try:
        if trip.call == "functions" and half:
            varying = {k: lambda t, v=v: factors[round(t) - 1] * v for k, v in loads.items()}
            results.append(dcrm.solve(**given, **varying, steps=len(factors)))
        elif trip.call == "resumed" and half:
            results.append(first := dcrm.solve(**given, **loads, load_path=factors[:half]))
            if not first.stalled:
                state = first.get("state", {})
                results.append(dcrm.solve(**given, **loads, **state, load_path=factors[half:]))
        else:
            results.append(dcrm.solve(**given, **loads, load_path=factors))
    except dcrm.InputError as error:
        if "no equilibrium" not in str(error):
            raise
    names = ["trajectory", "reaction", *["stress"] * (trip.law != "poisson")]
    steps = {name: [step for result in results for step in result[name][0]] for name in names}
    return steps | {"converged": all(result.converged or result.stalled for result in results)}


def trial(trip: Trip) -> Verdict:
    with warnings.catch_warnings(action="ignore"):
        result = _answer(trip)
    if not result["converged"]:
        return Verdict("unconverged")
    body, dim = Body(trip.law, trip.cells, trip.spacing), len(trip.spacing)
    u, peaks, touched = np.zeros(trip.fixed.size), np.zeros(3), False
    elastic, allowed = body.stiffness(u), trip.tolerance or _RESOLVED

    def equilibrium(body: Body, factor: float) -> np.ndarray | None:
        low, high = (
            np.where(trip.fixed, factor * trip.values, trip.bounds.get(name, free)).ravel()
            for name, free in (("lower", -np.inf), ("upper", np.inf))
        )
        scale = abs(trip.forces).sum() + abs(elastic @ trip.values.ravel()).sum() / 100
        return body.equilibrium(u, factor * trip.forces.ravel(), low, high, scale)

    for step, factor in enumerate(trip.factors):
        exact, ended = equilibrium(body, factor), step == len(result["trajectory"])
        if ended or exact is None:
            beyond = equilibrium(copy.copy(body), factor * (1 + (2 * ended - 1) * _NEAR_THE_LIMIT))
            collapses = (
                beyond is None
                and trip.forces.any()
                and not np.any(body.material.get("hardening", 1))
            )
            if ended and collapses:
                return Verdict("refused", compared="limit loads")
            if ended:
                return Verdict("unconverged", f"It stalled at step {step + 1}.")
            if collapses:
                return Verdict("wrong", f"Step {step + 1} is above the limit load.")
            return Verdict("unjudged", f"The reference failed at step {step + 1}.")
        u, found = exact, result["trajectory"][step].ravel()
        inside = np.tile(body.areas > 0, len(trip.fixed))
        for name, sign in (("lower", 1), ("upper", -1)):
            if name in trip.bounds:
                gaps = sign * (np.array([found, u]) - trip.bounds[name].ravel())[:, inside]
                touched |= (gaps[1] == 0).any()
                if (gaps[0] < 0).any():
                    return Verdict("wrong", f"Step {step + 1} passes {name}.")
        stress = shown = body.nodal_stress(u)[_VOIGT[dim]]
        if "stress" in result:  # a conductor's error is judged in the energy norm itself
            shown = result["stress"][step].reshape(stress.shape)
        reaction = (body.forces(u) - factor * trip.forces.ravel()).reshape(len(trip.fixed), -1)
        pairs = [(stress * body.areas**0.5, shown * body.areas**0.5)]
        pairs.append((reaction, result["reaction"][step].reshape(reaction.shape)))
        sizes = [np.linalg.norm(true) for true, _ in pairs] + [abs(u @ elastic @ u) ** 0.5]
        errors = [np.linalg.norm(true - ours) for true, ours in pairs]
        errors.append(abs((found - u) @ elastic @ (found - u)) ** 0.5)
        peaks = np.maximum(peaks, sizes)
        # A stress or a reaction at the nodes is in another norm than the tolerance, which leaves
        # a factor of the contrast's root. A plastic step inherits the errors of those before it,
        # and without hardening its displacement need not be unique.
        is_plastic = trip.law == "plasticity"
        shares = np.array([10, 10, np.inf if is_plastic else 1]) * (1 + step * is_plastic) ** 0.5
        if (bad := errors > allowed * shares * (peaks + 1e-300)).any():
            name, error = (
                ("stress", "reaction", "solution")[k := bad.argmax()],
                errors[k] / peaks[k],
            )
            return Verdict("wrong", f"Step {step + 1}'s {name} is off by {error:.1e}.")
        body.commit(u)
    yielded = bool(body.accumulated.any())
    compared = " and ".join(["plastic flow"] * yielded + ["contact"] * bool(touched))
    return Verdict("right", compared=compared)
