"""Predicting and refining a batch of nonlinear problems on the CPU, a sample at a time."""

import math
import threading
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from dcrm._core.errors import warn
from dcrm._core.problem import Problem, per_sample
from dcrm._kernels import threads
from dcrm._solvers.cycles import Multigrid, compiled, untrained
from dcrm._solvers.descent import Descent
from dcrm._solvers.landscape import Landscape
from dcrm._solvers.plane_rubber import PlaneRubber, has_kernels
from dcrm.models import MultigridUNet
from dcrm.physics import Physics
from dcrm.physics._start import centred, feasible_start
from dcrm.physics._system import System, discretise


def residual_scale(system: System) -> Tensor:
    """The residual of the first guess, which is what no surrogate at all would give.

    Where that lies outside the energy's domain, it is the residual of the law linearised at zero.
    """
    system, _ = centred(system.physics, system.problem)
    guess, problem = system.first_guess(), system.problem
    residual = system.residual(guess)
    if not system.mild and not (inside := system.energy(guess).isfinite()).all():
        zero = torch.zeros_like(guess)
        linear = system.convex_hessian(zero).subtract_from(-system.gradient(zero), guess)
        linear = torch.where(problem.unknown, linear / problem.areas, 0.0)
        residual = torch.where(inside.reshape(-1, *[1] * (guess.ndim - 1)), residual, linear)
    return (per_sample(residual**2) + _floor(system, guess)).sqrt().clamp(min=1e-150)


def _floor(system: System, guess: Tensor) -> Tensor:
    """Keeps rounding from looking large where the guess is already the answer."""
    problem = system.problem
    forces = system.applied_load() * problem.unknown
    if not system.mild:  # a uniform stretch has no load, only reactions
        forces = forces + system.gradient(guess).nan_to_num(0, 0, 0) * problem.dirichlet
    return 1e-8 * per_sample(forces**2) / problem.areas.amax() ** 2


class Minimiser:
    """`network` preconditions the refinement and, unless `u` is given, makes the prediction."""

    def __init__(self, physics: Physics, network: MultigridUNet | None = None) -> None:
        self.physics, self.network = physics, network
        self._own = threading.local()  # each thread keeps its levels' memory

    def __reduce__(self) -> tuple[type, tuple[Any, ...]]:
        return type(self), (self.physics, self.network)

    def predicts(self, system: System) -> bool:
        return self.network is not None and self.network.safeguard and has_kernels(system)

    def __call__(
        self, system: System, u: Tensor | None, tolerance: float | None
    ) -> dict[str, Tensor]:
        """The solution, its energy and residual, the steps of CG, and the further outputs."""
        inner, level = centred(system.physics, system.problem)
        guess = system.constrain(inner.first_guess() + level)
        starts = [None] * len(guess) if u is None else list(u.numpy())
        parts = [discretise(self.physics, system.problem[k : k + 1]) for k in range(len(guess))]
        work = partial(self._sample, tolerance=tolerance)
        items = zip(parts, guess.numpy(), starts, strict=True)
        rows = _each(system, work, items)
        _warn_of_instability(sum(row.pop("unstable") for row in rows))
        outputs = {k: torch.from_numpy(np.stack([row[k] for row in rows])) for k in rows[0]}
        if not system.problem.anchored:
            outputs["solution"] = system.constrain(outputs["solution"])
        return outputs

    def _sample(
        self, item: tuple[System, np.ndarray, np.ndarray | None], tolerance: float | None
    ) -> dict[str, Any]:
        (system, guess, given), cycle = item, self._cycle()
        landscape = _landscape(system)
        descent = Descent(landscape, guess)
        if isinstance(landscape, PlaneRubber) and math.isfinite(descent.energy):
            floor = 1e-4 * landscape.outer_forces() / float(system.problem.areas.max())
            scale = max(math.hypot(descent.size(descent.residual), floor), 1e-150)
        else:
            scale = float(residual_scale(system))
        if given is not None and math.isfinite((other := Descent(landscape, given)).energy):
            descent = other
        elif not math.isfinite(descent.energy):
            descent = Descent(landscape, self._start(system))
        if given is None:
            assert self.network is not None
            descent.predict(cycle, self.network.reuse)
        if tolerance is not None:
            descent.refine(cycle, tolerance * scale)
        return landscape.derived(descent.u) | {
            "solution": descent.u,
            "energy": descent.energy,
            "relative_residual": descent.size(descent.residual) / scale,
            "iterations": descent.iterations,
            "unstable": bool(tolerance) and not system.mild and descent.is_unstable(cycle),
        }

    def _start(self, system: System) -> np.ndarray:
        network = self.network or untrained(blocks=False)
        assert isinstance(network, MultigridUNet)
        inner, level = centred(self.physics, system.problem, network.mixing)
        start = feasible_start(inner, partial(network.respond, spacing=system.grid.spacing))
        return system.constrain(start.cpu().double() + level)[0].numpy()

    def respond(
        self, problem: Problem, u: Tensor, loads: Tensor, tolerance: float | None
    ) -> Tensor:
        """The inverse of the Hessian at u, times the loads."""

        def work(k: int) -> np.ndarray:
            landscape = _landscape(discretise(self.physics, problem[k : k + 1]))
            descent = Descent(landscape, u[k].numpy())
            return descent.respond(self._cycle(), loads[k].numpy(), tolerance)

        rows = _each(discretise(self.physics, problem), work, range(len(u)))
        return torch.from_numpy(np.stack(rows))

    def check_stability(self, system: System, u: Tensor) -> None:
        """Of one sample's point of balance."""
        if not system.mild:
            descent = Descent(_landscape(system), u[0].numpy())
            _warn_of_instability(descent.is_unstable(self._cycle()))

    def _cycle(self) -> Multigrid:
        if not hasattr(self._own, "cycle"):
            self._own.cycle = compiled(self.network or untrained(blocks=False))
        return self._own.cycle


def _each(system: System, work: Callable[[Any], Any], samples: Iterable[Any]) -> list[Any]:
    """Only the kernels gain from a thread for each sample, as torch shares out its own work."""
    return threads.each(work, samples) if has_kernels(system) else list(map(work, samples))


def _landscape(system: System) -> Landscape:
    return PlaneRubber(system) if has_kernels(system) else Landscape(system)


def _warn_of_instability(count: int) -> None:
    if count:
        warn(
            "A solution is in balance but unstable: the energy falls along some motion, as past a "
            "buckling load. Add a small load or imperfection that favours one way."
        )
