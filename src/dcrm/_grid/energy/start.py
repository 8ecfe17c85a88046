"""Where to start minimising an energy that is not finite everywhere."""

from collections.abc import Callable

import torch
from torch import Tensor

from dcrm._grid.energy.closed_forms import discretise, is_conduction
from dcrm._grid.energy.system import System
from dcrm._grid.problem import Problem
from dcrm._grid.stencil import Stencil
from dcrm._support.errors import InputError, NoEquilibrium
from dcrm.physics._base import Physics

#: From an operator restricted to the unknowns, and a load, to roughly the response.
Cycles = Callable[[Stencil, Tensor], Tensor]
_INCREMENTS = 60


def centred(
    physics: Physics, problem: Problem, like: Tensor | None = None
) -> tuple[System, Tensor | float]:
    """The system less the mean of its fixed values, where the energy allows, and that mean.

    It takes the device and type of `like`. The mean goes before that cast, so that a few kelvin on
    top of 298 keep their digits.
    """
    level: Tensor | float = 0.0
    if physics.shift_invariant or is_conduction(physics):
        problem, level = problem.without_level(physics.state if is_conduction(physics) else None)
    if like is not None:
        problem = problem.to(like.device, like.dtype)
    return discretise(physics, problem), level


@torch.no_grad()
def feasible_start(system: System, cycles: Cycles) -> Tensor:
    """Return the first guess; or, for a sample whose energy is not finite there, a field that
    meets the boundary values and has a finite energy."""
    u = system.first_guess()
    for index, is_finite in enumerate(system.energy(u).isfinite().tolist()):
        if not is_finite:
            alone = discretise(system.physics, system.problem[index : index + 1])
            u[index] = _continued(alone, cycles)[0]
    return u


def _continued(system: System, cycles: Cycles) -> Tensor:
    """Move the fixed values from zero in increments, and let the rest follow linearly."""
    problem, ties = system.problem, system.ties
    u = torch.zeros_like(system.first_guess())
    if not system.energy(u).isfinite().all():
        raise InputError(
            f"{type(system.physics).__name__}.density is not finite at the start: neither at the "
            "first guess nor where u is zero. Keep what is under a root or a logarithm above zero."
        )
    for _ in range(_INCREMENTS):
        gap = (problem.prescribed - ties.to_surface(u)) * problem.dirichlet
        gap = ties.to_nodes(ties.levelled(gap).where(problem.unknown, gap))
        hessian = system.convex_hessian(u)
        load = hessian.subtract_from(-system.gradient(u) - system.applied_load(), gap)
        if not load.isfinite().all():
            break
        operator = system.with_tie_springs(hessian).restricted_to(problem.unknown)
        step = gap + ties.to_nodes(cycles(operator, ties.forces_to_surface(load) * problem.unknown))
        lengths = (0.5**k for k in range(20))
        length = next((t for t in lengths if system.energy(u + t * step).isfinite().all()), 0.0)
        if length == 1:
            return ties.to_nodes(torch.where(problem.unknown, u + step, problem.prescribed))
        u = u + length / 2 * step  # well clear of the domain's edge
    raise NoEquilibrium(
        f"No field was found that meets the boundary values and has a finite energy under "
        f"{type(system.physics).__name__}. For a solid, they may turn a cell inside out: check "
        "them against the domain's size."
    )
