"""From one step's solution to its outputs, and from one step to many."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import accumulate
from typing import Any

import torch
from torch import Tensor
from tqdm import tqdm

from dcrm._grid.energy.closed_forms import discretise
from dcrm._grid.energy.system import System
from dcrm._grid.parts import surfaces
from dcrm._grid.parts.film_energy import with_whole_films
from dcrm._grid.parts.slivers import mend_slivers
from dcrm._grid.problem import BATCH_NODES, Problem
from dcrm._solvers.path import Path, Stalled, Step, is_linear
from dcrm._solvers.request import Request
from dcrm._solvers.schedule import Schedule
from dcrm._solvers.series import Series
from dcrm._solvers.verification import Outputs
from dcrm._support.errors import InputError, NoEquilibrium, warn
from dcrm.physics._base import Physics, history_of

#: The outputs that hold a history field's last state, at the points, start so.
STATE = "state_"


def outputs_of(system: System, u: Tensor) -> Outputs:
    return {"solution": u, "energy": system.energy(u)} | system.derived(u)


def squeezed(name: str, values: Any, dim: int) -> Any:
    """An output of (samples, ...) as users get it: a scalar field has no axis for components."""
    is_scalar = values.ndim > 1 + dim and name != "resultants" and values.shape[-1 - dim] == 1
    return values.squeeze(-1 - dim) if is_scalar else values


def with_state(physics: Physics, outputs: dict[str, Any]) -> None:
    """Gathers what the next call needs, if there is history, under `state`."""
    if state := {name: outputs.pop(STATE + name) for name in history_of(physics)}:
        outputs["state"] = state | ({physics.state: outputs["solution"]} if physics.state else {})


def roll_out(
    physics: Physics,
    problem: Problem,
    schedule: Schedule,
    request: Request,
    step: Step,
    nodes: int = BATCH_NODES,
) -> Outputs:
    """Over several steps, `solution` is the last, and all else gains a step axis as its second.
    A step is then given batches of about so many `nodes`.

    If a step fails, one sample's outputs end before it. Among several, its later steps are NaN.
    """
    system, is_path = discretise(physics, problem), schedule.is_path(physics)
    if schedule.is_single_solve(physics):
        return with_whole_films(physics, problem, step(system, request))
    if history_of(physics) and not (request.tolerance or request.exact):
        raise InputError(
            f"{type(physics).__name__} has history, which would keep a prediction's errors. Give a "
            "tolerance, or use dcrm.solve."
        )
    if physics.state:  # each step inherits the errors of those before it
        request = replace(request, acceptable=request.acceptable / schedule.steps)
    # Samples with operators of their own go one at a time, so that each is set up once.
    names = system.operator_fields if system.law.is_quadratic else []
    apart = is_path and not is_linear(system)
    alike = problem.groups(*problem.fields if apart else names)
    groups = [batch for group in alike for batch in group.batches(nodes)]
    firsts = accumulate(map(len, groups), initial=0)
    series, states, reached = Series(len(problem), schedule.steps, schedule.folder), [], 0
    shown: dict[str, Any] = {"disable": schedule.progress is None, "delay": schedule.progress or 0}
    stalls = list[str]()
    with tqdm(total=schedule.steps * len(groups), unit="step", leave=False, **shown) as bar:
        for first, group in zip(firsts, groups, strict=False):
            if is_path:
                path = Path(physics, group, request, step, schedule.steps)
                each = _along(path, physics, group, schedule, first)
                states.append(path.history.at_points() if path.history else {})
            else:
                each = _in_time(physics, group, schedule.steps, request, step)
            done = 0
            try:
                for done, outputs in enumerate(each, 1):
                    series.put(first, done - 1, outputs)
                    bar.update()
            except NoEquilibrium as stall:
                stalls.append(_told(stall, schedule, done, first if groups[1:] else None))
            reached = max(reached, done)
    if stalls and not (reached and schedule.has_axis):
        raise InputError(stalls[0])
    for message in stalls:
        warn(f"{message} The results end with the step before.")
    outputs = series.finished(schedule.steps if schedule.joins or groups[1:] else reached)
    outputs = _with_last(outputs, schedule)
    for name in history_of(physics):
        kept = [state[name] for state in states]
        outputs[STATE + name] = torch.cat(kept) if kept[1:] else kept[0]
    return outputs


def _with_last(series: Outputs, schedule: Schedule) -> Outputs:
    if not schedule.has_axis:
        return {name: values[:, 0] for name, values in series.items()}
    ended = series["energy"].isfinite().sum(1) == schedule.steps
    return series | {
        "converged": ended & series.get("converged", ended[:, None]).all(1),
        "stalled": ~ended,
        "trajectory": series["solution"],
        "solution": series["solution"][:, -1].clone(),
    }


def _in_time(
    physics: Physics, problem: Problem, steps: int, request: Request, step: Step
) -> Iterator[Outputs]:
    system = discretise(physics, problem)
    for _ in range(steps):
        outputs = with_whole_films(physics, problem, step(system, request))
        yield outputs | surfaces.resultants(physics, problem, outputs)
        problem = problem.with_nodal_fields(**{str(physics.state): outputs["solution"]})
        system = system.following(problem)


def _along(
    path: Path, physics: Physics, problem: Problem, schedule: Schedule, first: int
) -> Iterator[Outputs]:
    """Of the samples from the `first` on. A history field shows as its mean round each node."""
    for index in range(schedule.steps):
        now = schedule.problem_at(physics, problem, index, slice(first, first + len(problem)))
        system, outputs = path.advance(now, schedule.ratio(index))
        path.commit(system, outputs["solution"])
        outputs = with_whole_films(physics, now, outputs)
        states = path.history.by_cell(now) if path.history else {}
        nodal = {
            name: mend_slivers(system.law, now, now.onto_nodes(values))
            for name, values in states.items()
        }
        nodal = {name: values for name, values in nodal.items() if name not in outputs}
        yield outputs | nodal | surfaces.resultants(physics, now, outputs)


def _told(stall: NoEquilibrium, schedule: Schedule, index: int, sample: int | None) -> str:
    step = "Step" if sample is None else f"Sample {sample}'s step"
    if not isinstance(stall, Stalled):
        return f"{step} {index + 1} of {schedule.steps} failed. {stall}"
    shares = stall.share, stall.share + stall.stride
    where = "{:.0%} and {:.0%} of the step".format(*shares)
    if factors := schedule.factors:
        start, end = (0.0, *factors)[index : index + 2]
        where = "the factors {:.4g} and {:.4g}".format(*(start + s * (end - start) for s in shares))
    return (
        f"{step} {index + 1} of {schedule.steps} has no equilibrium that could be found, even in "
        f"{round(1 / stall.stride)} parts: it is lost between {where}. The load may be above the "
        f"limit load; if so, lower it or fix a displacement instead. {stall}"
    )
