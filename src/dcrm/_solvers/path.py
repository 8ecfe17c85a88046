"""Following a load from one equilibrium to the next."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from dcrm._grid import loads
from dcrm._grid.boundary import transfinite
from dcrm._grid.bounds import Bounds
from dcrm._grid.energy.closed_forms import discretise
from dcrm._grid.energy.compiled import points_of
from dcrm._grid.energy.system import System
from dcrm._grid.problem import Problem, compact
from dcrm._solvers import tolerances
from dcrm._solvers.course import Course
from dcrm._solvers.history import History
from dcrm._solvers.request import Request
from dcrm._solvers.verification import Outputs
from dcrm._support import memory
from dcrm._support.errors import NoEquilibrium
from dcrm.physics._base import Physics, history_of

Step = Callable[[System, Request], Outputs]
# The sizes at which a law is looked at, to see whether it is convex: of a solid's strain, and of
# any other gradient, which has units.
_STRAINS, _SLOPES = 10.0 ** np.arange(-7, 1), 10.0 ** np.arange(-12, 12)


class Stalled(NoEquilibrium):
    """A step has no equilibrium beyond this `share` of it, to within the `stride`."""

    def __init__(self, cause: NoEquilibrium, share: float, stride: float) -> None:
        super().__init__(*cause.args)
        self.share, self.stride = share, stride


def is_linear(system: System) -> bool:
    """Whether a batch can take each step together, as no smaller one would do better."""
    law = system.law
    return law.is_quadratic and not (law.history or Bounds.of(system.physics, system.problem))


class Path:
    """For one sample, or a batch that `is_linear`. It starts with no load.

    A step that fails is halved. Its parts only lead Newton's method to the step's end, and do not
    advance the state: a law may hold the step's length, and no answer depends on the cuts.
    """

    def __init__(
        self, physics: Physics, problem: Problem, request: Request, step: Step, steps: int
    ) -> None:
        self._physics, self._step, self._course = physics, step, Course()
        refines = request.tolerance or request.exact
        self._request = replace(request, course=self._course) if refines else request
        self.history: History | None = None
        #: The fields that each step takes from the last.
        self._carried: dict[str, Tensor] = {}
        if history_of(physics):
            self.history = History(physics, problem, request.tolerance, steps)
            self._carried |= self.history.fields
        system = discretise(physics, problem)
        self._cuts = bool(refines) and not is_linear(system)
        self._course.is_convex = self._cuts and _seems_convex(system)
        self._last = self._carrying(loads.scaled(physics, problem, 0.0))
        #: The last equilibrium less its `_lift`; and by how much that moved over a whole step.
        self._u: Tensor | None = None
        self._pace: Tensor | None = None

    def _carrying(self, problem: Problem) -> Problem:
        carrying = problem.with_fields(**self._carried)
        carrying.by_cell -= self._carried.keys() & {self._physics.state}
        return carrying

    def advance(self, problem: Problem, ratio: float = 1.0) -> tuple[System, Outputs]:
        """To that problem's equilibrium. `ratio` is of this step's change of load to the last's.

        The state stays as the step found it until `commit`.
        """
        target, done, stride, spent = self._carrying(problem), 0.0, 1.0, 0
        self._pace = None if self._pace is None else self._pace * ratio
        while True:
            share = min(1.0, done + stride)
            try:
                if share == 1:
                    system, outputs = self._reach(target, share - done)
                    break
                with torch.no_grad():
                    part = self._reach(loads.between(self._last, target, share), share - done)[1]
                done, spent = share, spent + part.get("iterations", 0)
            except NoEquilibrium as failure:
                if not self._cuts:
                    raise
                if stride <= 0.5**tolerances.PATH_HALVINGS:
                    raise Stalled(failure, done, stride) from None
                stride, self._course.cycle = stride / 2, None
        self._last = target
        if "iterations" in outputs:
            outputs["iterations"] = outputs["iterations"] + spent
        return system, outputs

    def _reach(self, problem: Problem, stride: float) -> tuple[System, Outputs]:
        system, course, lift = discretise(self._physics, problem), self._course, _lift(problem)
        if self._u is not None:
            course.start = system.constrain(self._u if lift is None else self._u + lift).detach()
            self._u = course.start if lift is None else self._u
        if self._pace is not None:
            course.trend, self._pace = stride * self._pace, None
        try:
            outputs = self._step(system, self._request)
        finally:
            course.start = course.trend = None
        u = outputs["solution"].detach() if lift is None else outputs["solution"].detach() - lift
        self._pace = (u if self._u is None else u - self._u) / stride
        self._u = u
        memory.trim(u.nbytes)
        return system, outputs

    def commit(self, system: System, u: Tensor) -> None:
        """Makes the end of the last step the start of the next."""
        if self.history:
            self.history.advance(system, u.detach())
        if state := self._physics.state:  # it is the next first guess, and nearer than any other
            # A node outside the part keeps its value, as the part may grow to take it in.
            kept = torch.where(system.problem.active, u, system.problem.at_nodes(state))
            self._carried[state], self._u, self._pace = kept, None, None
            self._last = self._carrying(self._last)


def _lift(problem: Problem) -> Tensor | None:
    """The fixed values, spread over the domain, unless they are zero."""
    if not compact(problem.boundary).any():
        return None
    lift = transfinite(fixed := problem.prescribed.detach(), problem.dirichlet, problem.grid)
    if ties := problem.ties:
        return ties.levelled(fixed.where(problem.dirichlet, lift)).detach()
    return lift


def _seems_convex(system: System) -> bool:
    """At some of its cells, under gradients of all sizes. Then no equilibrium can be unstable."""
    law = system.law
    if law.obstacle or not law.ignores_shifts:
        return False
    u, fields = points_of(law, system.problem)
    sizes = np.resize(_STRAINS if law.kinematics else _SLOPES, u.shape[-1])
    return law.is_convex_at((sizes * np.random.default_rng(0).normal(size=u.shape), fields))
