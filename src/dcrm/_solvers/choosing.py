"""Choosing the element of each sample of a solid whose `element` is "auto".

Every sample is solved with plain cells and screened. One that the screen cannot clear is solved
again with the law's locking-free element, and takes that answer if the two differ by more than
`limit_for` allows. A sample that would lock with either element is refused.
"""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from dcrm._grid.parts.locking import Screening
from dcrm._grid.problem import SHARES, Problem
from dcrm._solvers import shear_locking
from dcrm._solvers.comparing import by_step, gaps, limit_for, screened
from dcrm._solvers.request import Request
from dcrm._solvers.schedule import Schedule
from dcrm._solvers.tolerances import POOR_PREDICTION, REFINED_PREDICTION
from dcrm._solvers.verification import Outputs
from dcrm.physics import Elasticity, Physics
from dcrm.physics._elements import chooses_element, remedy_for

# A close call between two elements is decided on answers that are solved to this tolerance.
_TIGHT = 1e-4
#: Solves a problem with the locking-free element if its first argument is true, or else plainly.
Solve = Callable[[bool, Problem, Request, Schedule], Outputs]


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
    screenings = screened(physics, problem, plain)
    outputs = plain
    if remedy := remedy_for(physics):
        locked, other = _locked(problem, request, schedule, solve, plain, screenings)
        is_joined = schedule.joins or schedule.samples > len(problem)
        if is_joined or locked.any():
            whole = locked.all() and not is_joined
            outputs = {remedy: locked} | (other if whole else _merged(plain, other, locked))

    for k, steps in enumerate(screenings):
        step = int(np.argmax([each.energy for each in steps]))
        may_be_oblique = SHARES in problem.fields and steps[step].turns
        is_linear = isinstance(physics, Elasticity)
        if may_be_oblique or (_is_suspect(steps) and not is_linear):
            sample = problem.sample(k)
            sample = schedule.problem_at(physics, sample, step, slice(k, k + 1))
            if is_linear:
                shear_locking.check_oblique(physics, physics, sample, by_step(outputs)[0][k, step])
            else:
                shear_locking.check_nonlinear(physics, sample)
    return outputs


def _is_suspect(steps: list[Screening]) -> bool:
    return any(step.excess > limit_for(step) for step in steps)


def _locked(
    problem: Problem,
    request: Request,
    schedule: Schedule,
    solve: Solve,
    plain: Outputs,
    screenings: list[list[Screening]],
) -> tuple[Tensor, Outputs]:
    """Return which samples lock, and those samples' outputs with the locking-free element."""
    locked = torch.zeros(len(problem), dtype=torch.bool)
    if not (suspects := [k for k, steps in enumerate(screenings) if _is_suspect(steps)]):
        return locked, {}
    some, their_schedule = _restricted(problem, schedule, suspects)
    refined = replace(request, tolerance=REFINED_PREDICTION) if request.screens else request
    other = solve(True, some, refined, their_schedule)
    error = POOR_PREDICTION if request.screens else request.tolerance or 0.0
    for row, k in enumerate(suspects):
        sample, alone = _restricted(problem, schedule, [k])
        energy = max(step.energy for step in screenings[k])
        limit = min(map(limit_for, screenings[k]))
        released, moved = gaps(sample, _rows(plain, [k]), _rows(other, [row]), energy)
        is_plain_enough = max(abs(released), abs(moved)) <= limit and error <= POOR_PREDICTION
        if error > _TIGHT and not (is_plain_enough or released > limit + error**2):
            # The solver's own error may be what differs: a soft mode holds little energy.
            tight = replace(request, tolerance=_TIGHT, dtype=np.float64, predicts=False)
            with torch.no_grad():
                answers = [solve(remedied, sample, tight, alone) for remedied in (False, True)]
            released, moved = gaps(sample, answers[0], answers[1], energy)
        locked[k] = max(abs(released), abs(moved)) > limit
    if request.screens:
        other["refined"] = torch.ones(len(suspects), dtype=torch.bool)
    return locked, _rows(other, locked[suspects].nonzero()[:, 0].tolist())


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
