"""Using a trained surrogate, and the reference solver, on a user's own fields."""

import os
from collections.abc import Callable, Mapping
from contextlib import nullcontext
from pathlib import Path
from typing import Any, get_args

import numpy as np
import torch
from torch import Tensor

from dcrm._core.devices import true_float32
from dcrm._core.errors import InputError, warn
from dcrm._core.problem import Problem, per_sample
from dcrm._intake.arrays import build_problem
from dcrm._intake.frame import as_array, field_components
from dcrm._solvers.bound import Bound, Certifier
from dcrm._solvers.reference import ReferenceSolver
from dcrm._surrogate import storage
from dcrm._surrogate.support import Support
from dcrm.models._cycles import Cycles
from dcrm.models._operator import Operator
from dcrm.physics import Physics
from dcrm.physics._linear import is_linear
from dcrm.physics._system import System, discretise

LARGE_BOUND = 0.1
LARGE_RESIDUAL = 0.1
SMALLEST_TOLERANCE = 1e-10
MEASURES = ("error_bound", "error_estimate", "relative_residual")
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
        cycles = operator.network if isinstance(operator.network, Cycles) else None
        self._certifier = Certifier(physics, cycles) if is_linear(physics) else None

    @property
    def physics(self) -> Physics:
        return self._operator.physics

    def predict(
        self,
        *,
        tolerance: float | None = None,
        steps: int = 1,
        bound: Bound = "guaranteed",
        like_training: bool = False,
        **fields: Any,
    ) -> Result:
        """Predict from arrays or tensors, given under the names that they would have in a file.

        The result has `solution`, `energy`, and `error_bound` or, where none can be proved,
        `relative_residual`. It has a sample axis if any field does. `tolerance` refines each
        prediction until its bound is no larger. `bound="estimate"` gives a cheaper
        `error_estimate` in the bound's place, and `"none"` neither. `steps` rolls a time step out.
        `like_training` takes whatever is left out, and never varied in training, from there.
        """
        if "bound" in self.physics.inputs:  # a physics of the user's may have an input so named
            fields, bound = (
                fields | ({} if isinstance(bound, str) else {"bound": bound}),
                "guaranteed",
            )
        self._check_options(tolerance, steps, bound)
        setting = self._support.setting
        problem = build_problem(
            self.physics, setting.completed(self.physics, fields) if like_training else fields
        )
        absent = [name for name in setting.values if fields.get(name) is None]
        setting.warn_of_defaults(() if like_training else absent, "like_training=True")
        result = _collect(problem, lambda batch: self._predict(batch, tolerance, steps, bound))
        warn_if_doubtful(result, tolerance)
        return _shaped_like(result, fields, self.physics, problem.grid.dim)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a `.safetensors` file that `dcrm.load` and `dcrm predict` take."""
        storage.save(Path(path), self._operator, self._support)

    def _check_options(self, tolerance: float | None, steps: int, bound: Bound) -> None:
        check_steps(self.physics, steps)
        if bound not in get_args(Bound):
            raise InputError(f"bound must be one of {', '.join(get_args(Bound))}, not {bound!r}.")
        if tolerance is not None and bound == "none":
            raise InputError("A tolerance needs a bound or an estimate to stop at. Choose either.")
        if tolerance is not None and self._certifier is None:
            raise InputError(
                f"{type(self.physics).__name__} has no error bound to hold under a tolerance. "
                "Leave the tolerance out, or use dcrm solve."
            )
        check_tolerance(tolerance)

    @torch.no_grad()
    def _predict(
        self,
        problem: Problem,
        tolerance: float | None = None,
        steps: int = 1,
        bound: Bound = "guaranteed",
    ) -> Outputs:
        self._support.check_dim(problem.grid.shape, "nodes")
        if not self._operator.network.general:
            self._support.check(self.physics, problem)
        return roll_out(self.physics, problem, steps, lambda s: self._step(s, tolerance, bound))

    def _step(self, system: System, tolerance: float | None, bound: Bound) -> Outputs:
        certifier, weight = self._certifier, self._operator.weight
        # The kernels run a multigrid network in float32 on the CPU, and torch runs any other.
        by_kernels = certifier is not None and certifier.network is not None
        by_kernels &= weight.is_cpu and weight.dtype == torch.float32
        with true_float32() if weight.is_cuda else nullcontext():
            u = None if by_kernels else _finite(self._operator(system))
        if certifier is None:
            assert u is not None
            return {"solution": u} | (
                {} if bound == "none" else {"relative_residual": _relative_residual(system, u)}
            )
        certified = certifier(system.problem, u, tolerance, bound)
        outputs = {
            "solution": certified.solution,
            "energy": _finite(certified.energy),
        }
        outputs |= certified.derived
        if bound != "none":
            outputs["error_bound" if bound == "guaranteed" else "error_estimate"] = certified.bound
        return outputs if tolerance is None else outputs | {"iterations": certified.iterations}


def _finite(values: Tensor) -> Tensor:
    if not values.isfinite().all():
        raise InputError(
            "The network's output is not finite: these fields are far outside what it can take. "
            "Check their units, or use dcrm solve."
        )
    return values


def _relative_residual(system: System, u: Tensor) -> Tensor:
    """Measured against the first guess, which is what no surrogate at all would give."""
    left, start = (per_sample(system.residual(v) ** 2) for v in (u, system.first_guess()))
    # A floor keeps rounding from looking large where that guess is already the answer.
    floor = 1e-8 * per_sample((system.applied_load() * system.problem.unknown) ** 2)
    start = start + floor / system.problem.areas.amax() ** 2
    return (left / start.clamp(min=1e-300)).sqrt()


def load(
    run: str | os.PathLike[str],
    *,
    trust_code: bool = False,
    device: str = "cpu",
    compile: bool = False,
) -> Surrogate:
    """Load a surrogate from a run folder or from its `surrogate.safetensors`.

    `builtin:poisson`, `builtin:poisson3d` and `builtin:elasticity` ship with dcrm.

    One with a physics or a network of your own imports that class, and so needs `trust_code`. The
    network runs on `device`; with `compile` it is compiled for each new shape of input.
    """
    operator, support = storage.load(Path(run), trust_code=trust_code)
    try:
        operator.to(device)
    except (RuntimeError, AssertionError, TypeError) as error:  # MPS has no float64
        raise InputError(f"The device {device!r} is not available for it. Use 'cpu'.") from error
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
        if "energy" not in outputs:  # the certifier gives it, and the rest, more quickly
            outputs |= {"energy": system.energy(u)} | physics._derived(u, problem)
        history.append(outputs)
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
    if (name := next((name for name in MEASURES if name in outputs), None)) is None:
        return
    if name != "relative_residual":
        limit = tolerance or LARGE_BOUND
        advice = "Set a tolerance to refine them, or train on fields like these."
        if tolerance is not None:
            advice = "Refining did not reach the tolerance; use dcrm solve."
    else:
        limit = LARGE_RESIDUAL
        advice = "Compare some with dcrm solve, or train on fields like these."
    values = outputs[name].reshape(len(outputs[name]), -1).max(1)
    if large := int((values > limit).sum()):
        warn(
            f"{name} is above {limit:g} for {large} of {len(values)} predictions (at worst "
            f"{values.max():.3g}, in sample {values.argmax()}). {advice}"
        )


def _collect(problem: Problem, compute: Callable[[Problem], Outputs]) -> Result:
    result, done = Result(), 0
    for batch in problem.batches():
        arrays = to_arrays(compute(batch), problem.grid.dim)
        if len(batch) == len(problem):
            return Result(arrays)
        for name, values in arrays.items():
            if name not in result:
                result[name] = np.empty((len(problem), *values.shape[1:]), values.dtype)
            result[name][done : done + len(batch)] = values
        done += len(batch)
    return result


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
