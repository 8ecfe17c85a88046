"""The reference solver: the exact minimiser of a physics' discrete energy."""

import torch
from torch import Tensor

from dcrm._core.errors import InputError
from dcrm._core.problem import Problem
from dcrm._core.stencil import Stencil
from dcrm._intake.arrays import OPERATOR_FIELDS
from dcrm._solvers.inverses import InverseCache, exact_inverse, solved_for
from dcrm._solvers.iterative import NoConvergence
from dcrm._solvers.nonlinear import Minimiser
from dcrm.physics import Physics
from dcrm.physics._linear import LinearSystem, discretise_linear, is_linear
from dcrm.physics._start import feasible_start
from dcrm.physics._system import System, discretise

_NEWTON_STEPS = 200


class ReferenceSolver:
    """An exact inverse for a linear physics, and Newton's method otherwise."""

    def __init__(self, physics: Physics) -> None:
        self.physics = physics
        self._inverses = InverseCache()
        self._minimiser = Minimiser(physics)

    def __call__(self, problem: Problem) -> Tensor:
        """The solutions, (N, components, *grid), in float64 on the CPU."""
        problem = problem.to("cpu", torch.float64)
        solutions = problem.boundary.new_empty(len(problem), *problem.boundary.shape[1:])
        done = 0
        for batch in problem.batches():
            if is_linear(self.physics):
                parts = [
                    self._linear(discretise_linear(self.physics, group))
                    for group in batch.groups(*OPERATOR_FIELDS)
                ]
            else:
                parts = [self._nonlinear(batch[k : k + 1]) for k in range(len(batch))]
            solutions[done : done + len(batch)] = torch.cat(parts)
            done += len(batch)
        return solutions

    def _nonlinear(self, problem: Problem) -> Tensor:
        u = newton(system := discretise(self.physics, problem))
        self._minimiser.check_stability(system, u)
        return u

    def _linear(self, system: LinearSystem) -> Tensor:
        u = system.first_guess()
        return system.constrain(u - self._inverses(system)(system.gradient(u)))


def newton(system: System, tolerance: float = 1e-10) -> Tensor:
    """Minimise one sample's energy, until a full step is under `tolerance` relative to u."""
    unknown = solved_for(system)

    def respond(operator: Stencil, load: Tensor) -> Tensor:
        return exact_inverse(operator.restricted_to(unknown[None]), unknown, system.grid.spacing)(
            load
        )

    u = feasible_start(system, respond)
    for _ in range(_NEWTON_STEPS):
        gradient = system.gradient(u) * unknown
        if not gradient.isfinite().all():
            break
        if not gradient.any():
            return system.constrain(u)
        step, damped = _direction(system, u, gradient, unknown)
        if not damped and step.norm() <= tolerance * u.norm():
            return system.constrain(u + step)
        u = u + _step_length(system, u, step, float((gradient * step).sum())) * step
    raise InputError(
        f"Newton's method found no minimum of {type(system.physics).__name__}'s energy. Check that "
        "the density is bounded below, and twice differentiable where the gradient of u is zero "
        "(add a small constant under any root)."
    )


def _direction(system: System, u: Tensor, gradient: Tensor, unknown: Tensor) -> tuple[Tensor, bool]:
    """Newton's direction, and whether it had to be damped to lead downhill."""
    hessian = system.hessian(u).restricted_to(unknown[None])
    size = float(hessian.weights.abs().max()) or 1.0
    for damping in (0.0, 1e-6, 1e-4, 1e-2, 1.0, 20.0):
        shifted = hessian.plus_diagonal(unknown[None].to(u.dtype) * (damping * size))
        try:
            step = -exact_inverse(shifted, unknown, system.grid.spacing)(gradient)
        except (RuntimeError, NoConvergence):  # singular
            continue
        if step.isfinite().all() and (step * gradient).sum() < 0:
            return step, damping > 0
    return -gradient, True


def _step_length(system: System, u: Tensor, step: Tensor, slope: float) -> float:
    """Armijo's backtracking, which accepts a change that is lost in the energy's rounding."""
    energy, length = float(system.energy(u)), 1.0
    for _ in range(200):
        allowed = energy + 0.1 * length * slope + 1e-13 * abs(energy)
        if float(system.energy(u + length * step)) <= allowed:
            break
        length /= 2
    return length
