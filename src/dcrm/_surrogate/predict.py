"""Using a trained surrogate, and the reference solver, on a user's own fields."""

import os
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from dcrm._core.errors import InputError, warn
from dcrm._core.problem import Problem, per_sample
from dcrm._intake.arrays import build_problem
from dcrm._intake.frame import as_array, field_components
from dcrm._solvers.bound import Certifier
from dcrm._solvers.iterative import MAX_ITERATIONS
from dcrm._solvers.reference import ReferenceSolver
from dcrm._surrogate import storage
from dcrm._surrogate.support import Support
from dcrm.models._operator import Operator
from dcrm.physics import Physics
from dcrm.physics._linear import LinearPhysics
from dcrm.physics._system import System, discretise

LARGE_BOUND = 0.1
LARGE_RESIDUAL = 0.1
SMALLEST_TOLERANCE = 1e-10
Outputs = dict[str, Tensor]


class Result(dict[str, np.ndarray]):
    """NumPy arrays by name, as keys or attributes: `result["solution"]` is `result.solution`."""

    def __getattr__(self, name: str) -> np.ndarray:
        if name not in self:
            raise AttributeError(f"This result has no {name!r}; it has {', '.join(self)}.")
        return self[name]


class Surrogate:
    """A trained model. Get one from `dcrm.load`."""

    def __init__(self, operator: Operator, support: Support) -> None:
        self._operator = operator
        self._support = support
        physics = operator.physics
        self._certifier = Certifier(physics) if isinstance(physics, LinearPhysics) else None

    @property
    def physics(self) -> Physics:
        return self._operator.physics

    def predict(
        self,
        *,
        tolerance: float | None = None,
        steps: int = 1,
        like_training: bool = False,
        **fields: Any,
    ) -> Result:
        """Predict from arrays or tensors, given under the names that they would have in a file.

        The result has `solution`, `energy`, and `error_bound` or, where none can be proved,
        `relative_residual`. It has a sample axis if any field does. `tolerance` refines each
        prediction until its bound is no larger. `steps` rolls a time step out. `like_training`
        takes whatever is left out, and was the same throughout training, from the training.
        """
        self._check_options(tolerance, steps)
        setting = self._support.setting
        problem = build_problem(
            self.physics, setting.completed(self.physics, fields) if like_training else fields
        )
        absent = [name for name in setting.values if fields.get(name) is None]
        setting.warn_of_defaults(() if like_training else absent, "like_training=True")
        result = _collect(problem, lambda batch: self._predict(batch, tolerance, steps))
        warn_if_doubtful(result, tolerance)
        return _shaped_like(result, fields, self.physics, problem.grid.dim)

    def _check_options(self, tolerance: float | None, steps: int) -> None:
        check_steps(self.physics, steps)
        if tolerance is not None and self._certifier is None:
            raise InputError(
                f"{type(self.physics).__name__} has no error bound to hold under a tolerance. "
                "Leave the tolerance out, or use dcrm solve."
            )
        check_tolerance(tolerance)

    @torch.no_grad()
    def _predict(self, problem: Problem, tolerance: float | None = None, steps: int = 1) -> Outputs:
        self._support.check_dim(problem.grid.shape, "nodes")
        if not self._operator.network.general:
            self._support.check(self.physics, problem)
        return roll_out(self.physics, problem, steps, lambda s: self._step(s, tolerance))

    def _step(self, system: System, tolerance: float | None) -> Outputs:
        problem, u = system.problem, self._operator(system)
        if not u.isfinite().all():
            raise InputError(
                "The network's output is not finite: these fields are far outside what it can "
                "take. Check their units, or use dcrm solve."
            )
        if self._certifier is None:
            # Measured against the first guess, which is what no surrogate at all would give. The
            # floor keeps rounding from looking large where that guess is already the answer.
            left, start = (per_sample(system.residual(v) ** 2) for v in (u, system.first_guess()))
            floor = 1e-8 * per_sample((system.applied_load() * problem.unknown) ** 2)
            start = start + floor / problem.areas.amax() ** 2
            return {"solution": u, "relative_residual": (left / start.clamp(min=1e-300)).sqrt()}
        certified = self._certifier(problem, u, tolerance)
        outputs = {"solution": certified.solution, "error_bound": certified.bound}
        return outputs if tolerance is None else outputs | {"iterations": certified.iterations}


def load(
    run: str | os.PathLike[str],
    *,
    trust_code: bool = False,
    device: str = "cpu",
    compile: bool = False,
) -> Surrogate:
    """Load a surrogate from a run folder or from its `surrogate.safetensors`.

    One trained on a physics of your own imports that class, and so needs `trust_code`. The network
    runs on `device`; with `compile` it is compiled for each new shape of input.
    """
    operator, support = storage.load(Path(run), trust_code=trust_code)
    try:
        operator.to(device)
    except (RuntimeError, AssertionError) as error:
        raise InputError(f"The device {device!r} is not available here. Use 'cpu'.") from error
    if compile:
        operator.network.accelerate()
    return Surrogate(operator, support)


def solve(*, physics: str | Physics = "poisson", steps: int = 1, **fields: Any) -> Result:
    """Solve exactly, on the grid, what `Surrogate.predict` approximates from the same fields."""
    equation = physics if isinstance(physics, Physics) else storage.find_physics(physics)()
    check_steps(equation, steps)
    solver = ReferenceSolver(equation)
    problem = build_problem(equation, fields)
    result = _collect(problem, lambda batch: solved(solver, batch, steps))
    return _shaped_like(result, fields, equation, problem.grid.dim)


@torch.no_grad()
def solved(solver: ReferenceSolver, problem: Problem, steps: int = 1) -> Outputs:
    return roll_out(solver.physics, problem, steps, lambda s: {"solution": solver(s.problem)})


def check_tolerance(tolerance: float | None) -> None:
    if tolerance is not None and not tolerance >= SMALLEST_TOLERANCE:
        raise InputError(
            f"The tolerance must be at least {SMALLEST_TOLERANCE:g}, not {tolerance:g}."
        )


def check_steps(physics: Physics, steps: int) -> None:
    if not isinstance(steps, int) or steps < 1:
        raise InputError(f"steps must be a whole number from 1, not {steps}.")
    if steps > 1 and physics.state is None:
        raise InputError(f"{type(physics).__name__} is not a time step. Leave steps out.")


def roll_out(
    physics: Physics, problem: Problem, steps: int, step: Callable[[System], Outputs]
) -> Outputs:
    """Over several steps, `solution` is the last, and all else gains a step axis as its second."""
    history = []
    for _ in range(steps):
        system = discretise(physics, problem)
        outputs = step(system)
        u = outputs["solution"]
        history.append(outputs | {"energy": system.energy(u)} | physics._derived(u, problem))
        if physics.state is not None:
            problem = problem.with_nodal_fields(**{physics.state: u})
    if steps == 1:
        return history[0]
    series = {name: torch.stack([h[name] for h in history], 1) for name in history[0]}
    return series | {"trajectory": series["solution"], "solution": u}


def to_arrays(outputs: Outputs, dim: int) -> dict[str, np.ndarray]:
    """As files hold them: a scalar field has no component axis."""
    return {k: (v.squeeze(-1 - dim) if v.ndim > 2 else v).numpy() for k, v in outputs.items()}


def warn_if_doubtful(outputs: Mapping[str, np.ndarray], tolerance: float | None = None) -> None:
    if "error_bound" in outputs:
        name, limit = "error_bound", tolerance or LARGE_BOUND
        advice = "Set a tolerance to refine them, or train on fields like these."
        if tolerance is not None:
            advice = f"{MAX_ITERATIONS} iterations did not reach the tolerance; use dcrm solve."
    else:
        name, limit = "relative_residual", LARGE_RESIDUAL
        advice = "Compare some with dcrm solve, or train on fields like these."
    values = outputs[name].reshape(len(outputs[name]), -1).max(1)
    if large := int((values > limit).sum()):
        warn(
            f"{name} is above {limit:g} for {large} of {len(values)} predictions (at worst "
            f"{values.max():.3g}, in sample {values.argmax()}). {advice}"
        )


def _collect(problem: Problem, compute: Callable[[Problem], Outputs]) -> Result:
    parts = [to_arrays(compute(batch), problem.grid.dim) for batch in problem.batches()]
    return Result({name: np.concatenate([part[name] for part in parts]) for name in parts[0]})


def _shaped_like(result: Result, fields: Mapping[str, Any], physics: Physics, dim: int) -> Result:
    components = field_components(physics, dim)

    def has_sample_axis(name: str, shape: tuple[int, ...]) -> bool:
        vector = components[name] > 1 or (name == "boundary_type" and shape[:1] > (1,))
        return len(shape) > dim + vector

    batched = len(result["solution"]) > 1 or any(
        has_sample_axis(name, as_array(name, values).shape)
        for name, values in fields.items()
        if name in components and values is not None
    )
    return result if batched else Result({name: values[0] for name, values in result.items()})
