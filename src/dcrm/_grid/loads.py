"""A problem under a share of its loads, and problems between two others."""

from functools import lru_cache

import numpy as np
import torch

from dcrm._compiler import definition
from dcrm._compiler.laws import PROBES, Law, law_of
from dcrm._grid.problem import LOAD, RATIOS, SHARES, SHIFTS, Problem, compact
from dcrm.physics import Physics

# The optional fields that are loads.
_OPTIONAL = {"point_load", LOAD}
# A term is linear if doubling doubles it to this share of the density, which allows for float32.
_LINEAR = 1e-6


@lru_cache(maxsize=32)
def load_fields(law: Law) -> list[str]:
    """The inputs that the density multiplies by u, as it does `source`, and reads no other way.

    Of a product such as a mass times gravity, it has one factor.
    """
    try:
        return _probed_loads(law)
    except RuntimeError:  # it holds a tensor of the grid's shape, and runs on no other points
        return [*law.physics.inputs.keys() & {"source"}]


def _probed_loads(law: Law) -> list[str]:
    physics, found = law.physics, list[str]()
    for sizes in PROBES:
        (u, fields), other = law.probe(*sizes), law.probe(*sizes, seed=1)[0]
        other[:, 0] = 2 * u[:, 0]
        if np.isfinite(whole := definition.by_torch(physics, (u, fields))[0]).all():
            break

    def work(names: list[str], factor: float, u: np.ndarray) -> np.ndarray:
        loaded, free = (fields | {k: fields[k] * f for k in names} for f in (factor, 0.0))
        return np.subtract(*(definition.by_torch(physics, (u, f))[0] for f in (loaded, free)))

    others = physics.inputs.keys() - law.history.keys() - {physics.state}
    for name in sorted(others, key=lambda name: (name != "source", name)):
        with np.errstate(all="ignore"):
            once, *twice = (work([*found, name], *at) for at in ((1, u), (2, u), (1, other)))
        noise = _LINEAR * np.abs(once).max() + np.finfo(float).eps * 100 * np.abs(whole).max()
        if work([name], 1, u).any() and all(np.abs(w - 2 * once).max() <= noise for w in twice):
            found.append(name)
    return found


def scaled(physics: Physics, problem: Problem, factor: float) -> Problem:
    """With that factor on its loads, and on its fixed and ambient values."""
    law = law_of(physics, problem.grid.dim, frozenset(problem.fields))
    names = {"boundary", "thermal_strain", *load_fields(law), *_OPTIONAL - physics.inputs.keys()}
    given = {name: problem.fields[name] for name in names & problem.fields.keys()}
    loaded = problem.with_fields(
        **{k: (compact(v) * factor).expand_as(v) for k, v in given.items()}
    )
    loaded.part = problem.part and problem.part.scaled(factor)
    if problem.mean_gradient is not None:
        loaded.mean_gradient = factor * problem.mean_gradient
    return loaded


def between(first: Problem, last: Problem, share: float) -> Problem:
    """That share of the way. What cannot be interpolated, such as a support, is as in the last."""
    fields = {}
    for name, end in last.fields.items():
        start = first.fields.get(name, end)
        if start is not end and start.shape == end.shape and end.is_floating_point():
            low, high = compact(start.detach()), compact(end.detach())
            finite = low.isfinite() & high.isfinite()
            fields[name] = torch.where(finite, low + share * (high - low), high).expand_as(end)
    for name in (SHARES, SHIFTS, "distance"):
        fields.pop(name, None)
    fields.pop(RATIOS, None)
    problem = last.with_fields(**fields)
    problem.has_flux |= first.has_flux
    if first.mean_gradient is not None and last.mean_gradient is not None:
        problem.mean_gradient = (1 - share) * first.mean_gradient + share * last.mean_gradient
    return problem
