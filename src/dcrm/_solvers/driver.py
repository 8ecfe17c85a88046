"""The one way from a batch of problems to checked answers on a CPU, for any physics."""

import threading
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from dcrm._grid.bounds import Bounds
from dcrm._grid.energy.closed_forms import discretise, system_type
from dcrm._grid.energy.compiled import points_of
from dcrm._grid.energy.conduction import Conduction
from dcrm._grid.energy.linear import LinearSystem
from dcrm._grid.energy.start import centred
from dcrm._grid.energy.system import System
from dcrm._grid.kernels.equilibration import ALIKE
from dcrm._grid.operators import LinearOperator, LinkOperator
from dcrm._grid.problem import CONTACT, Problem
from dcrm._multigrid.cycles import Multigrid
from dcrm._solvers import (
    active_set,
    linear,
    nonlinear,
    refinement,
    scaling,
    tolerances,
    verification,
)
from dcrm._solvers.certificate import Estimator
from dcrm._solvers.estimators import by_equilibrated_flux, by_unit_material
from dcrm._solvers.networks import compiled, network_for
from dcrm._solvers.newton_krylov import balanced
from dcrm._solvers.preconditioner import factors_pay
from dcrm._solvers.request import Request
from dcrm._solvers.samples import Sample
from dcrm._solvers.set_up import SetUp, exact_set_up
from dcrm._solvers.transform import transform_inverse
from dcrm._solvers.verification import Outputs, Stack
from dcrm._support import threads
from dcrm._support.errors import InputError, warn
from dcrm.models import MultigridUNet
from dcrm.models._cycles import Cycles
from dcrm.physics import Physics
from dcrm.physics._base import BY_AXIS

_NO_LEVEL = torch.zeros(1, dtype=torch.float64)


class Driver:
    """A convex quadratic energy goes to CG, and any other to Newton's method, sample by sample.

    `network` preconditions either and, unless `u` is given, makes the prediction. With none, a
    classical cycle does.
    """

    def __init__(self, physics: Physics, network: Cycles | None = None) -> None:
        self.physics, self.network = physics, network
        # Each thread keeps its levels, equilibration and factors from one call to the next.
        self._kept = threading.local()

    def __reduce__(self) -> tuple[type, tuple[Any, ...]]:
        return type(self), (self.physics, self.network)

    @torch.no_grad()
    def __call__(self, system: System, request: Request, u: Tensor | None = None) -> Outputs:
        """The solution, its energy and further outputs, and what is known of its error.

        `u` must meet the boundary values.
        """
        u = request.course.start if u is None and request.course else u
        stack = scaling.answer(system, request, u, self._held_to_torch)
        if request.screens:
            stack.outputs["converged"] = refinement.acceptable(stack, request)
        else:
            for doubt in dict.fromkeys(filter(None, stack.doubts)):
                warn(doubt)
            verification.report(stack.faults, request)
        if system.problem.mean_gradient is not None:
            return stack.outputs
        return stack.outputs | system.further_outputs(stack.outputs["solution"])

    def _held_to_torch(self, system: System, request: Request, u: Tensor | None) -> Stack:
        """Return the answers. If a compiled law differs from torch on them, solve again."""
        law, problem = system.law, system.problem
        while True:
            stack, failure = None, None
            try:
                if Bounds.of(self.physics, problem):
                    stack = active_set.answer(system, request, u, self._answers)
                else:
                    stack = self._answers(system, request, u)
            except InputError as error:
                failure = error
            if law.is_doubted:
                at = system.first_guess() if stack is None else stack.outputs["solution"]
                if not law.agrees_with_torch(points := points_of(law, problem, at)):
                    law.revise(points)
                    vars(self._kept).clear()
                    continue
            if stack is None:
                raise failure  # type: ignore[misc]
            return stack

    def labels(self, problem: Problem) -> Tensor:
        """The solutions to rounding, (N, components, *grid), in float64 on the CPU."""
        problem = problem.to("cpu", torch.float64)
        solutions, done = problem.boundary.new_empty(len(problem), *problem.boundary.shape[1:]), 0
        for batch in problem.batches():
            span = slice(done, done := done + len(batch))
            solutions[span] = self(discretise(self.physics, batch), Request())["solution"]
        return solutions

    def adjoint(
        self, physics: Physics, problem: Problem, u: Tensor, loads: Tensor, request: Request
    ) -> Tensor:
        """Return the inverse of the Hessian at u, times the loads, in surface form."""
        system = discretise(physics, problem)
        u = system.in_surface_form(u) if system.ties else u
        tolerance = tolerances.SMALLEST if request.exact else request.tolerance
        compiles = self._compiles(system)
        quadratic = compiles and system.law.is_quadratic

        def work(sample: Sample) -> tuple[np.ndarray, bool]:
            if quadratic:
                set_up = self._set_up(sample, request.exact and system.convex)
            else:
                set_up = SetUp(sample.operator(u[sample.index].numpy()), self._cycle)
            load = loads[sample.index].contiguous().numpy() * set_up.operator.free
            if system.floats:  # twice, as rounding is all that is left of a uniform load
                load = balanced(sample.alone, balanced(sample.alone, load))
            factor = scaling.factors_into_range(np.abs(load).max())
            response, reliable = set_up.adjoint(factor * load, tolerance)
            return response / factor, reliable

        rows = self._each(
            system, len(loads), work, request, parallel=compiles and not request.exact
        )
        if not all(reliable for _, reliable in rows):
            raise InputError(
                "There is no reliable gradient, as its solve did not converge. The solution may be "
                "near buckling, or the loss may depend on a motion that is free. Lower the load, "
                "or fix that motion."
            )
        return torch.from_numpy(np.stack([response for response, _ in rows]))

    def _compiles(self, system: System) -> bool:
        return system.law.compiles_for(len(system.problem) * system.problem.boundary[0].numel())

    def _answers(self, system: System, request: Request, u: Tensor | None) -> Stack:
        if isinstance(system, LinearSystem):
            return self._linear(system, request, u)
        # A network's steps have a line search for any other law, and that is part of the network.
        law, refines = system.law, request.tolerance or request.exact
        # A linear law comes here only where its cells are cut or enhanced.
        refines = refines or issubclass(system_type(self.physics), LinearSystem)
        if (
            refines
            and system.problem.mean_gradient is None
            and self._compiles(system)
            and law.is_quadratic
            and law.is_convex_at(points_of(law, system.problem))
        ):
            stack = self._linear(system, request, u)
            if not any(stack.faults):  # or else it may have no minimum, which Newton's method tells
                return stack
        return self._nonlinear(system, request, u)

    def _linear(self, given: System, request: Request, u: Tensor | None) -> Stack:
        problem, physics, level = given.problem, self.physics, _NO_LEVEL
        if request.exact:
            u = None
        elif u is not None and request.course and request.course.trend is not None:
            u = u + request.course.trend * problem.unknown
        if request.course:
            request.course.cycle = None  # it is about to be set up for another operator
        lifted = physics.state or CONTACT in problem.fields
        lifted = lifted or np.logical_and(problem.boundary.numpy(), problem.anchors.numpy()).any()
        # The level is taken off first, so that a few kelvin on top of 298 keep their digits.
        if lifted and isinstance(given, LinearSystem):
            problem, level = problem.without_level(physics.state)
        elif lifted and given.law.ignores_shifts and not physics.state:
            problem, level = problem.without_level()
        system = given if problem is given.problem else given.following(problem, level)
        shape = problem.boundary.shape[1:]
        guesses = system.first_guess() if lifted else level.expand(1, *shape)
        starts = guesses if u is None else (u - level) * problem.active if lifted else u
        if tied := bool(system.ties):
            starts = system.in_surface_form(starts)
            guesses = system.in_surface_form(guesses) if lifted else guesses
        plain = request.exact and isinstance(system, Conduction) and not system.springs
        if (
            inverse := plain
            and problem.shares(*system.operator_fields)
            and transform_inverse(problem)
        ):
            starts = u = guesses - inverse(system.gradient(guesses))
        solutions = np.array(np.broadcast_to(starts.numpy(), (len(problem), *shape)), order="C")
        stack = Stack(len(problem))

        def work(sample: Sample) -> None:
            set_up = self._set_up(sample, request.exact)
            energy = sample.energy(set_up.operator, sample.part(level))
            start, guess = solutions[sample.index], sample.part(guesses) if lifted else None
            row = linear.answer(sample, set_up, energy, start, guess, request, given=u is not None)
            stack.put(sample.index, row)

        # One thread is enough where there is a factorisation, which each would repeat.
        factorises = request.exact or (
            request.bound == "guaranteed" and not isinstance(system, Conduction)
        )
        self._each(system, len(problem), work, request, parallel=not factorises)
        solution = torch.from_numpy(solutions)
        solution = given.constrain(solution.add_(level)) if lifted or tied else solution
        stack.outputs = {"solution": solution} | stack.outputs
        return stack

    def _nonlinear(self, system: System, request: Request, u: Tensor | None) -> Stack:
        u = system.in_surface_form(u) if u is not None and system.ties else u
        if u is not None and request.course and system.law.history and not request.predicts:
            guesses = u.numpy()  # one that knows nothing of the past is no rival to the last step
        else:
            inner, level = centred(self.physics, system.problem)
            guesses = system.in_surface_form(inner.first_guess() + level).numpy()
        stack = Stack(len(guesses))
        request = replace(request, course=None) if len(guesses) > 1 else request
        network = self.network if isinstance(self.network, MultigridUNet) else None

        def work(sample: Sample) -> None:
            vars(self._kept).pop("set_up", None)  # its cycle is about to be set up for another
            start = None if u is None else u[sample.index].numpy()
            given = network if request.predicts else None, self._cycle, guesses[sample.index], start
            stack.put(sample.index, nonlinear.answer(sample.functional, *given, request))

        # Only compiled loops gain from a thread for each sample, as torch shares out its own work.
        self._each(system, len(guesses), work, request, parallel=self._compiles(system))
        stack.outputs["solution"] = system.ties.to_nodes(stack.outputs["solution"])
        return stack

    def _each(
        self,
        system: System,
        count: int,
        work: Callable[[Sample], Any],
        request: Request,
        *,
        parallel: bool,
    ) -> list[Any]:
        """A set-up is kept after the call only for the next step, or for its factors."""
        compiles, steps = self._compiles(system), self.physics.state or request.course

        @torch.no_grad()
        def share(indices: range) -> list[Any]:
            try:
                return [work(Sample(system, k, compiled=compiles)) for k in indices]
            finally:
                if not (steps or (request.exact and system.grid.dim == 2)):
                    vars(self._kept).pop("set_up", None)

        parts = min(count, threads.count() if parallel else 1)
        shares = [range(count * k // parts, count * (k + 1) // parts) for k in range(parts)]
        return [row for rows in threads.each(share, shares) for row in rows]

    def _set_up(self, sample: Sample, exact: bool, name: str = "set_up") -> SetUp:
        """The last one, if that was for the same operator."""
        last = vars(self._kept).pop(name, None)
        if last is None or last[1] != exact or not sample.has_operator_of(last[0]):
            del last  # its memory is freed first
            if exact:
                last = sample, exact, exact_set_up(sample)
            else:
                estimator, operator = partial(self._estimator, sample), sample.operator()
                # Voids may leave a hinge, whose null mode factors would amplify.
                pays = factors_pay(operator) and bool(sample.part(sample.system.problem.mask).all())
                set_up = SetUp(operator, self._cycle, estimator, operator if pays else None)
                last = sample, exact, set_up
        vars(self._kept)[name] = last
        return last[2]

    def _cycle(self, operator: LinearOperator) -> Multigrid:
        network, kept = network_for(operator, self.network), vars(self._kept)
        if kept.get("network") is not network:
            kept.update(network=network, cycle=compiled(network))
        return kept["cycle"]

    def _estimator(self, sample: Sample, operator: LinearOperator) -> Estimator | None:
        problem = sample.system.problem
        if not isinstance(sample.system, LinearSystem):
            return None
        if not isinstance(operator, LinkOperator):
            return by_unit_material(sample.alone, partial(self._set_up, exact=True, name="unit"))
        a, plain = sample.part(problem.fields["coefficient"]), operator.ground is None
        if problem.fields.keys() & {"mask", *BY_AXIS[1:]} or not plain or a.max() > ALIKE * a.min():
            return by_equilibrated_flux(operator)
        # All links are alike, so the tree depends only on where the fixed nodes are.
        last = getattr(self._kept, "equilibration", None)
        if last is None or last[0] != problem.grid or not np.array_equal(last[1], operator.free):
            last = self._kept.equilibration = problem.grid, operator.free, operator.equilibration
        return by_equilibrated_flux(operator, last[2])
