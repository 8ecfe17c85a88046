"""Solving a problem whose loads are so small or so large that their squares leave float64's range.

Every stopping rule and the exit check compare squared norms. Such a sample's loads are therefore
multiplied by a power of two, which rounds nothing, and its outputs are divided by it again. That is
exact for a linear law, and for any law that is linear to rounding at such small values.
"""

from dataclasses import replace
from functools import lru_cache

import numpy as np
import torch
from torch import Tensor

from dcrm._compiler.expressions import degree
from dcrm._compiler.forms import fields_in, slots
from dcrm._compiler.laws import Law
from dcrm._grid.energy.closed_forms import discretise
from dcrm._grid.energy.linear import LinearSystem
from dcrm._grid.energy.system import System
from dcrm._grid.loads import load_fields
from dcrm._grid.problem import LOAD, compact
from dcrm._solvers import tolerances
from dcrm._solvers.active_set import Solve
from dcrm._solvers.request import Request
from dcrm._solvers.verification import INFINITE, Stack
from dcrm._support.errors import NoEquilibrium
from dcrm.physics._base import bounds_among


def answer(system: System, request: Request, u: Tensor | None, solve: Solve) -> Stack:
    """Return what `solve` gives, with each sample solved at a scale where its squares are in range.

    A sample whose forces turn out not to be proportional to its loads is solved again as it is.
    """
    if system.problem.mean_gradient is not None:
        return solve(system, request, u)
    sizes = _largest_loads(system)
    if request.course and u is not None:
        # A load step's start sets the scale if the load is gone, or if the body may stay deformed.
        with_start = np.maximum(sizes, _largest(u))
        sizes = np.where(sizes > 0, sizes, with_start) if system.law.is_quadratic else with_start
    factors = factors_into_range(sizes, request.dtype)
    while (factors != 1).any():
        scaled = _scaled(system, factors)
        guess = None if u is None else scaled.constrain(_times(u, factors))
        try:
            stack = solve(scaled, replace(request, course=None), guess)
        except NoEquilibrium:
            if isinstance(system, LinearSystem):
                raise
            break
        proportional = _is_proportional(system, scaled, factors, stack.outputs["solution"])
        if proportional.all():
            _scale_back(stack, system, factors, request.dtype)
            return stack
        factors = np.where(proportional, factors, 1.0)
    return solve(system, request, u)


def factors_into_range(sizes: np.ndarray, dtype: type = np.float64) -> np.ndarray:
    """Return, for each size, the power of two that moves it just into the range that is safe."""
    exponents = np.frexp(sizes)[1]
    least, greatest = tolerances.LEAST_EXPONENT[dtype], tolerances.GREATEST_EXPONENT
    safe = np.minimum(np.maximum(exponents, least), greatest)
    return np.ldexp(1.0, safe - exponents)


@lru_cache(maxsize=32)
def _loads_of(law: Law) -> list[str]:
    """Return the density's fields that the solution is proportional to, when taken together."""
    state = law.physics.state
    if not law.is_quadratic:
        others = [name for name in law.fields if name in (state, "thermal_strain")]
        return [*load_fields(law), *others]
    slopes, names = tuple(law.slopes.flat), list[str]()
    variables = slots(law.components, law.dim)
    for name in sorted(fields_in(slopes), key=lambda name: (name not in (state, "source"), name)):
        widened = [*variables, *law.fields[name]]
        if all(degree(slope, widened) <= 1 for slope in slopes):
            variables, names = widened, [*names, name]
    return names


def _load_names(system: System) -> list[str]:
    outside = {"boundary", "point_load", LOAD} - system.physics.inputs.keys()
    return [*outside & system.problem.fields.keys(), *_loads_of(system.law)]


def _largest_loads(system: System) -> np.ndarray:
    """Return each sample's largest load, fixed value or previous value, in absolute value.

    A bound counts only where it keeps the solution away from zero.
    """
    fields, sizes = system.problem.fields, np.zeros(len(system.problem))
    loads = [fields[name] for name in _load_names(system)]
    for name in bounds_among(system.physics, fields):
        bound = compact(fields[name])
        loads.append(bound.clamp(min=0) if name == "lower" else bound.clamp(max=0))
    for load in loads:
        sizes = np.maximum(sizes, _largest(load))
    return sizes


def _largest(field: Tensor) -> np.ndarray:
    """Return each sample's largest absolute value."""
    return np.abs(compact(field.detach()).numpy()).max(tuple(range(1, field.ndim)))


def _by_sample(factors: np.ndarray, like: Tensor) -> Tensor:
    return torch.from_numpy(factors).reshape(-1, *[1] * (like.ndim - 1))


def _times(values: Tensor, factors: np.ndarray) -> Tensor:
    return values.double() * _by_sample(factors, values)


def _scaled(system: System, factors: np.ndarray) -> System:
    """Return the system with each sample's loads and bounds multiplied by its factor."""
    fields = system.problem.fields
    names = *_load_names(system), *bounds_among(system.physics, fields)
    loads = {name: _times(fields[name], factors) for name in names if compact(fields[name]).any()}
    scaled = discretise(system.physics, system.problem.with_fields(**loads))
    scaled.law = system.law
    return scaled


def _is_proportional(system: System, scaled: System, factors: np.ndarray, u: Tensor) -> np.ndarray:
    """Return whether each sample's forces, at the solution u of `scaled`, scale with its loads."""
    if isinstance(system, LinearSystem):
        return np.ones(len(factors), bool)
    # The forces are compared at the true scale, or as near it as they can be without underflow.
    shrinking = np.minimum(factors, tolerances.LARGEST_COMPARED_FACTOR)
    true_scale = _scaled(system, factors / shrinking)
    probe = 2 * u  # the forces at u itself cancel
    expected = scaled.gradient(probe)
    found = _times(true_scale.gradient(_times(probe, 1 / shrinking)), shrinking)
    misfit, size = (forces.abs().flatten(1).amax(1) for forces in (found - expected, expected))
    return (misfit <= tolerances.ROUNDING * size).numpy() | (factors == 1)


def _scale_back(stack: Stack, system: System, factors: np.ndarray, dtype: type) -> None:
    """Divide the fields of `stack` by the factors in place, and take the energies anew.

    A solution that is wholly under the least normal number of `dtype` becomes zero. Rounding would
    otherwise hold a slow decay among the denormal numbers for ever.
    """
    outputs, changed = stack.outputs, factors != 1
    sizes = outputs["solution"].abs().flatten(1).amax(1).numpy()
    underflows = changed & (sizes < np.finfo(dtype).tiny * factors)
    for values in outputs.values():
        if values.ndim > 1:
            values *= _by_sample(np.where(underflows, 0.0, 1 / factors), values)
    energy = system.energy(outputs["solution"])
    outputs["energy"] = energy.where(torch.from_numpy(changed), outputs["energy"])
    for index in np.flatnonzero(~outputs["energy"].isfinite().numpy()):
        stack.faults[index] = INFINITE
