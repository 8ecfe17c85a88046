"""From one step's solution to its outputs, and from one step to many."""

from collections import defaultdict
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor
from tqdm import tqdm

from dcrm._grid.energy.closed_forms import discretise
from dcrm._grid.energy.system import System
from dcrm._grid.problem import Problem
from dcrm._solvers.verification import Outputs
from dcrm._support.errors import InputError
from dcrm.physics import Physics


def outputs_of(system: System, u: Tensor) -> Outputs:
    return {"solution": u, "energy": system.energy(u)} | system.derived(u)


def check_steps(physics: Physics, steps: int) -> None:
    if not isinstance(steps, int) or steps < 1:
        raise InputError(f"steps must be a whole number from 1, not {steps}.")
    if steps > 1 and physics.state is None:
        raise InputError(f"{type(physics).__name__} is not a time step. Leave steps out.")


def roll_out(
    physics: Physics,
    problem: Problem,
    steps: int,
    step: Callable[[System], Outputs],
    progress: bool = False,
) -> Outputs:
    """Over several steps, `solution` is the last, and all else gains a step axis as its second."""
    system = discretise(physics, problem)
    if steps == 1:
        return step(system)
    # Samples with operators of their own go one at a time, so that each is set up once.
    groups = list(problem.groups(*system.operator_fields)) if system.law.is_quadratic else [problem]
    with tqdm(total=steps * len(groups), unit="step", leave=False, disable=not progress) as bar:
        parts = [_series(physics, group, steps, step, bar) for group in groups]
    series = (
        {k: torch.cat([part[k] for part in parts]) for k in parts[0]} if parts[1:] else parts[0]
    )
    if "converged" in series:
        series["converged"] = series["converged"].all(1)
    return series | {
        "trajectory": series["solution"],
        "solution": series["solution"][:, -1].clone(),
    }


def _series(
    physics: Physics, problem: Problem, steps: int, step: Callable[[System], Outputs], bar: tqdm
) -> Outputs:
    """Outputs are written in place, which halves the memory, unless they carry a gradient."""
    series: Outputs = {}
    tied: dict[str, list[Tensor]] = defaultdict(list)
    system = discretise(physics, problem)
    for index in range(steps):
        outputs = step(system)
        problem = problem.with_nodal_fields(**{str(physics.state): outputs["solution"]})
        system = system.following(problem)
        for name, values in outputs.items():
            if outputs["solution"].requires_grad:
                tied[name].append(values)
                continue
            if not index:  # NumPy's, which raises MemoryError if it cannot be had
                shape = len(values), steps, *values.shape[1:]
                series[name] = torch.from_numpy(np.empty(shape, values.numpy().dtype))
            series[name][:, index] = values
        bar.update()
    return series | {name: torch.stack(values, 1) for name, values in tied.items()}
