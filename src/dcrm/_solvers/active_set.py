"""The least energy between bounds, by a primal-dual active set.

The values in contact are fixed, and the rest is solved as any problem is. Then those that have
passed a bound are fixed, and those that their bound pulls on are let go (Hintermüller, Ito and
Kunisch, SIAM J. Optim. 13, 2002). A contact shrinks by only a layer of nodes each time, so the
first is taken from the last step, or from a coarser grid.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from dcrm._grid import resampling
from dcrm._grid.bounds import Bounds
from dcrm._grid.energy.closed_forms import discretise
from dcrm._grid.energy.system import System, spring_force
from dcrm._grid.intake.posedness import is_held
from dcrm._grid.problem import DERIVED
from dcrm._solvers import tolerances
from dcrm._solvers.request import Request
from dcrm._solvers.samples import Sample
from dcrm._solvers.verification import Stack
from dcrm._support.errors import InputError, NoEquilibrium

#: For a problem with no bounds, from a start if there is one.
Solve = Callable[[System, Request, Tensor | None], Stack]
_UNASKED = ("error_estimate", "iterations", "converged")


def answer(system: System, request: Request, u: Tensor | None, solve: Solve) -> Stack:
    """No bound on the error is proved, as one would hold only for the contacts that were found."""
    if request.predicts and not request.tolerance:
        raise InputError(
            "A prediction alone cannot tell where lower or upper binds. Give a tolerance, or use "
            "dcrm.solve."
        )
    count, inner = len(system.problem), replace(request, bound="estimate")
    stack = Stack(count)
    for index in range(count):
        alone = Sample(system, index).alone
        Bounds.of(alone.physics, alone.problem).check(alone.problem, index)  # type: ignore[union-attr]
        found = _Search(alone, inner, solve)(None if u is None else u[index : index + 1])
        row = {name: values[0].numpy() for name, values in found.outputs.items()}
        row = {k: v for k, v in row.items() if not (request.exact and k in _UNASKED)}
        stack.put(index, row | {"fault": found.faults[0], "doubt": found.doubts[0]})
    return stack


class _Search:
    """For one sample. `sides` are as `Bounds.sides_of` gives them."""

    def __init__(self, system: System, request: Request, solve: Solve) -> None:
        self._system, self._request, self._solve = system, request, solve
        self._problem = system.problem
        self._bounds: Bounds = Bounds.of(system.physics, system.problem)  # type: ignore[assignment]
        self._hangs = not is_held(system.physics, system.problem)
        course = request.course
        self._scales = (course.norm, course.reactions) if course else (0.0, 0.0)

    def __call__(self, u: Tensor | None) -> Stack:
        sides, u = self._first(u)
        seen, steps, patience, caught = set[int](), 0, 1.0, False
        for _ in range(tolerances.NEWTON_STEPS + 2 * max(self._problem.grid.shape)):
            try:
                stack = self._solved(sides := self._supported(sides, u), u)
            except NoEquilibrium:
                if caught:
                    raise
                # A body that collapses may come to rest on its bounds, so it starts from there.
                nearer, gaps = self._nearest(u)
                sides, caught = torch.where(gaps.isfinite() & (sides == 0), nearer, sides), True
                continue
            u, steps = stack.outputs["solution"], steps + int(stack.outputs.get("iterations", 0))
            if (key := hash(sides.numpy().tobytes())) in seen:
                patience /= 2
            seen.add(key)
            if (changed := self._revised(sides, u, stack.outputs["reaction"], patience)) is None:
                break
            if self._hangs and self._supported(changed, u).equal(sides):
                raise self._falls_off()
            sides = changed
        else:
            raise NoEquilibrium(
                "The values that touch lower or upper did not settle. Check that the energy is "
                "convex, or approach the load in steps, with load_path."
            )
        if course := self._request.course:
            course.sides = sides
        stack.outputs["solution"] = self._bounds.clamped(self._problem, u)
        if "iterations" in stack.outputs:
            stack.outputs["iterations"][...] = steps
        return stack

    def _solved(self, sides: Tensor, u: Tensor | None) -> Stack:
        system, request = (
            self._system.following(self._bounds.held_at(self._problem, sides)),
            self._request,
        )
        start = None if u is None else system.constrain(u)
        if course := request.course:  # wrong contacts set no scale for the errors
            course.norm, course.reactions = self._scales
        try:
            if request.exact and system.law.is_quadratic:  # no factors would serve twice
                stack = self._solve(system, replace(request, tolerance=tolerances.SMALLEST), start)
                if stack.outputs["converged"]:
                    return stack
            return self._solve(system, request, start)
        finally:
            if course:
                course.trend = None

    def _first(self, u: Tensor | None) -> tuple[Tensor, Tensor | None]:
        problem, course = self._problem, self._request.course
        if course and course.sides is not None:
            bound = torch.where(course.sides > 0, *self._bounds[::-1])
            return course.sides * (bound.isfinite() & problem.unknown), u
        plain = not (problem.fields.keys() & DERIVED or self._system.law.history)
        if plain and min(problem.grid.cells) > tolerances.COARSEST_CONTACT:
            with suppress(InputError):  # coarse cells may have lost a support or a thin member
                return self._from_coarser()
        return self._bounds.sides_of(problem, self._system.first_guess() if u is None else u), u

    def _from_coarser(self) -> tuple[Tensor, Tensor]:
        physics, grid = self._system.physics, self._problem.grid
        coarse = resampling.coarsened(self._problem)
        tolerance = max(self._request.tolerance or 0, tolerances.COARSE_CONTACT)
        search = _Search(discretise(physics, coarse), Request(tolerance), self._solve)
        u = search(None).outputs["solution"]
        sides = resampling.interpolated(
            search._bounds.sides_of(coarse, u).float(), coarse.grid, grid
        )
        sides = sides.trunc().to(torch.int8)
        bound = torch.where(sides > 0, *self._bounds[::-1])
        u = resampling.interpolated(u, coarse.grid, grid).clamp(*self._bounds)
        return sides * (bound.isfinite() & self._problem.unknown), u

    def _revised(self, sides: Tensor, u: Tensor, reaction: Tensor, share: float) -> Tensor | None:
        """None if they are right. Only that `share` of the contacts that pull is let go, the worst
        first: letting all go can lead round in a circle, unless the matrix is an M-matrix."""
        lower, upper = self._bounds
        slack = tolerances.PENETRATION * float(u.abs().max())
        entering = Bounds(lower - slack, upper + slack).sides_of(self._problem, u) * (sides == 0)
        ties = self._bounds.held_at(self._problem, sides).ties
        films = spring_force(ties.to_surface(u), self._system.film)
        forces = ties.forces_to_surface(reaction - films) * sides
        pulls = forces.clamp_(min=0).masked_fill_(lower >= upper, 0).numpy()
        allowed = tolerances.TENSION * (self._request.tolerance or tolerances.SMALLEST)
        if pulls.sum() <= allowed * float(reaction.abs().sum()):
            return sides + entering if entering.any() else None
        least = np.quantile(pulls[pulls > 0], 1 - share) if share < 1 else np.finfo(float).tiny
        return (sides + entering) * torch.from_numpy(pulls < least)

    def _nearest(self, u: Tensor | None) -> tuple[Tensor, Tensor]:
        """Each unknown's nearer side, and its gap to that."""
        (lower, upper), u = self._bounds, self._system.first_guess() if u is None else u
        u = self._problem.surface_ties.to_surface(u)
        gaps = torch.minimum(upper - u, u - lower).where(self._problem.unknown, torch.inf)
        return torch.where(upper - u < u - lower, 1, -1).to(torch.int8), gaps

    def _supported(self, sides: Tensor, u: Tensor | None) -> Tensor:
        """A body that only its bounds hold gets the nearest as contacts, until they do."""
        if not self._hangs:
            return sides
        (nearer, gaps), problem = self._nearest(u), self._problem
        order, count = gaps[gaps.isfinite()].sort().values, 1
        while not is_held(self._system.physics, self._bounds.held_at(problem, sides)):
            if count >= 2 * len(order):
                raise self._falls_off()
            near = gaps <= order[min(count, len(order)) - 1]
            sides, count = torch.where(near & (sides == 0), nearer, sides), 2 * count
        return sides

    def _falls_off(self) -> NoEquilibrium:
        return NoEquilibrium(
            "Only lower or upper holds the body, and its load lifts or tips it off them, so there "
            "is no solution. Check the load's sign, or hold it with a fixed value."
        )
