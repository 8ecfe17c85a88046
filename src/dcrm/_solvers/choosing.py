"""Choosing the element of each sample of a solid whose `element` is "auto".

Every sample is solved with plain cells and screened. One that the screen cannot clear is solved
again with the law's locking-free element, and takes that answer if the two differ by more than
`TOO_STIFF`. A nonlinear solid has no element that is free of shear locking, so it is refused if
that is what remains.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from dcrm._compiler.laws import law_of
from dcrm._grid.energy.closed_forms import discretise
from dcrm._grid.parts.locking import Screen, Screening
from dcrm._grid.problem import SHARES, Problem
from dcrm._solvers.driver import Driver
from dcrm._solvers.request import Request
from dcrm._solvers.schedule import Schedule
from dcrm._solvers.verification import Outputs
from dcrm._support.errors import InputError
from dcrm.physics import Elasticity, Physics, Plasticity
from dcrm.physics._elements import PLAIN, chooses_element, remedy_for
from dcrm.physics._linearised import ReducedHooke

#: Plain cells are kept while they change the energy and the displacement by at most this share.
TOO_STIFF = 0.03
# Answers are compared only if they are solved at least to this tolerance.
_COMPARED = 0.01
#: Solves a problem with the locking-free element if its first argument is true, or else plainly.
Solve = Callable[[bool, Problem, Request, Schedule], Outputs]


class ShearLocking(InputError):
    """A nonlinear solid bends, and none of its elements would give the right stiffness."""


def without_locking(
    physics: Physics, problem: Problem, request: Request, schedule: Schedule, solve: Solve
) -> Outputs:
    """Return the outputs of `solve`, with an element for each sample that does not lock.

    If any sample takes another element, a flag with that element's name marks those that do. The
    flag is always there if other batches will join this one, so that all have the same outputs.
    """
    plain = solve(False, problem, request, schedule)
    if not chooses_element(physics) or request.bound == "none":
        return plain
    screenings = _screened(physics, problem, plain)
    suspects = [k for k, steps in enumerate(screenings) if max(s.excess for s in steps) > TOO_STIFF]
    energies = [max(step.energy for step in steps) for steps in screenings]
    if not isinstance(physics, Elasticity):
        for k in suspects:
            step = int(np.argmax([step.energy for step in screenings[k]]))
            sample = schedule.problem_at(physics, problem[k : k + 1], step, slice(k, k + 1))
            _refuse_shear_locking(physics, sample)
    if (remedy := remedy_for(physics)) is None:
        return plain

    locked, other = torch.zeros(len(problem), dtype=torch.bool), dict[str, Tensor]()
    if suspects:
        some, their_schedule = _restricted(problem, schedule, suspects)
        is_tight = request.exact or 0 < (request.tolerance or 0) <= _COMPARED
        tight = request if is_tight else replace(request, tolerance=_COMPARED)
        other = solve(True, some, tight, their_schedule)
        compared = _rows(plain, suspects) if is_tight else solve(False, some, tight, their_schedule)
        for row, k in enumerate(suspects):
            pair = (_rows(outputs, [row]) for outputs in (compared, other))
            gaps = _gaps(some[row : row + 1], *pair, energies[k])
            locked[k] = max(map(abs, gaps)) > TOO_STIFF
        if request.screens:
            other["refined"] = torch.ones(len(suspects), dtype=torch.bool)
        other = _rows(other, locked[suspects].nonzero()[:, 0].tolist())

    is_joined = schedule.joins or schedule.samples > len(problem)
    if not (is_joined or locked.any()):
        return plain
    whole = locked.all() and not is_joined
    return {remedy: locked} | (other if whole else _merged(plain, other, locked))


def _steps(outputs: Outputs) -> tuple[Tensor, Tensor]:
    """Return the solutions, (N, steps, components, *nodes), and the energies, (N, steps)."""
    u = outputs["trajectory"] if "trajectory" in outputs else outputs["solution"][:, None]
    return u.detach(), outputs["energy"].detach().reshape(u.shape[:2])


def _screened(physics: Physics, problem: Problem, plain: Outputs) -> list[list[Screening]]:
    """Return the screening of each step of each sample. A step that failed counts for nothing."""
    law, found = law_of(physics, problem.grid.dim, frozenset(problem.fields)), []
    alike = problem.shares("coefficient", "poisson_ratio", "mask", SHARES)
    for index, (solutions, energies) in enumerate(zip(*_steps(plain), strict=True)):
        if not (alike and index):
            screen = Screen(law, problem, index)
        steps = zip(solutions.numpy(), energies.tolist(), strict=True)
        found.append([screen(u) if math.isfinite(e) else Screening(0.0, 0.0) for u, e in steps])
    return found


def _gaps(sample: Problem, stiff: Outputs, soft: Outputs, scale: float) -> tuple[float, float]:
    """Return by what share two answers to one sample differ, in energy and in displacement.

    Each is positive if the first answer is the stiffer. `scale` is its strain energy.
    """
    answers = [
        (u[0][e[0].isfinite()], e[0][e[0].isfinite()]) for u, e in map(_steps, (stiff, soft))
    ]
    (u, energy), (v, lower) = answers
    if len(u) != len(v) or not len(u):  # one has found an equilibrium that the other lacks
        return math.inf, math.inf
    weights = sample.grid.around(sample.fractions.detach())
    weights, nodes = weights / weights.sum(), tuple(range(2, u.ndim))

    def size(values: Tensor) -> float:
        """The largest of the steps' root mean squares, without any translation."""
        centred = values - (values * weights).sum(nodes, keepdim=True)
        return math.sqrt((centred.square() * weights).sum((1, *nodes)).max())

    released = float((energy - lower)[(energy - lower).abs().argmax()])
    noise = max(1e-6 * float(u.abs().max()), np.finfo(float).tiny)
    moved = math.copysign(size(v - u), size(v) - size(u)) / max(size(u), noise)
    return released / scale if scale else 0.0, moved


@torch.no_grad()
def _refuse_shear_locking(physics: Any, sample: Problem) -> None:
    """Compare a nonlinear solid's softest cells with enhanced ones, under Hooke's law."""
    ratio = float(physics.poisson_ratio)
    own = ReducedHooke(
        poisson_ratio=ratio, shear_share=2 / 3 if isinstance(physics, Plasticity) else 0
    )
    enhanced = Elasticity(poisson_ratio=ratio, plane="strain", element="enhanced")
    sample = sample.map(Tensor.detach)
    stiff, soft = (
        Driver(law)(discretise(law, sample), Request(_COMPARED)) for law in (own, enhanced)
    )
    energy = _screened(enhanced, sample, stiff)[0][0].energy
    if (excess := max(_gaps(sample, stiff, soft, energy))) > TOO_STIFF:
        # The excess falls with the square of the cells' length. Aim at half of what is allowed.
        longest = max(sample.grid.spacing)
        name, spacing = type(physics).__name__, longest * math.sqrt(TOO_STIFF / 2 / excess)
        raise ShearLocking(
            f"This part bends, and cells of length {longest:.3g} lock in shear: they make it about "
            f"{excess:.0%} too stiff. {name} has no element that is free of that. Use a spacing of "
            f"at most {spacing:.2g}, or accept the error with {name}(element={PLAIN!r})."
        )


def _restricted(
    problem: Problem, schedule: Schedule, chosen: list[int]
) -> tuple[Problem, Schedule]:
    """Return the problem and the schedule of those samples alone."""
    if len(chosen) == len(problem):
        return problem, schedule
    varying = schedule.varying
    some = varying and (lambda index: varying(index)[chosen])
    return problem[chosen], replace(schedule, varying=some, samples=len(chosen), joins=True)


def _rows(outputs: Outputs, chosen: list[int]) -> Outputs:
    return {k: v if len(v) == len(chosen) else v[chosen] for k, v in outputs.items()}


def _merged(plain: Outputs, other: Outputs, locked: Tensor) -> Outputs:
    """Return the plain outputs, with the `locked` samples' rows taken from the `other` ones.

    Only plain cells have a guaranteed bound. The others' is infinite, and `error_estimate` serves
    for all samples.
    """
    rows = locked.nonzero()[:, 0]
    if "error_bound" in plain:
        plain = plain | {"error_estimate": plain["error_bound"]}
        other = {"error_bound": plain["error_bound"].new_full(rows.shape, math.inf)} | other
    if not len(rows):
        return plain
    return {
        name: values.index_copy(0, rows, _like(other[name], values)) if name in other else values
        for name, values in plain.items()
    }


def _like(rows: Tensor, values: Tensor) -> Tensor:
    """Return rows in the type of `values`, repeated along any axis for steps that they lack."""
    rows = rows.reshape(*rows.shape, *[1] * (values.ndim - rows.ndim))
    return rows.to(values.dtype).expand(-1, *values.shape[1:])
