"""`dcrm.Solver` and `dcrm.solve`; and all that a surrogate shares with them."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, get_args

import numpy as np
import torch
from torch.utils._pytree import tree_map

from dcrm._api import differentiate, storage
from dcrm._api.results import (
    Result,
    as_tensors,
    collect,
    is_single,
    like_given,
    shaped_like,
    warn_if_unconverged,
)
from dcrm._compiler.fingerprint import seen_by
from dcrm._compiler.laws import forget
from dcrm._grid.bounds import Bounds
from dcrm._grid.energy.closed_forms import discretise
from dcrm._grid.energy.system import System
from dcrm._grid.intake.footprint import of_solve
from dcrm._grid.intake.repeats import Intake
from dcrm._grid.parts import surfaces
from dcrm._grid.problem import BATCH_NODES, Problem
from dcrm._solvers import tolerances
from dcrm._solvers.choosing import without_locking
from dcrm._solvers.driver import Driver
from dcrm._solvers.refinement import refining
from dcrm._solvers.request import Bound, Request
from dcrm._solvers.schedule import Schedule, in_time
from dcrm._solvers.stepping import roll_out
from dcrm._solvers.verification import MEASURES, Outputs
from dcrm._support import memory
from dcrm._support.errors import InputError, warn
from dcrm._support.progress import is_watched
from dcrm.physics import Physics
from dcrm.physics._elements import chooses_element, element_of, remedy_for, with_element

Fields = dict[str, Any]
# A call shows its progress once it has taken so many seconds.
_LONG = 2


class Call(NamedTuple):
    """What was asked, checked. `fields` and `problem` are the first step's."""

    fields: Fields
    request: Request
    schedule: Schedule
    problem: Problem


class Solver:
    """A surrogate's `predict` and call for any physics, with no training.

    It keeps what it has traced and compiled, and notices when a parameter changes.

    Args:
        physics: As for `dcrm.solve`.

    Examples:
        >>> ratio = torch.tensor(0.3, requires_grad=True)
        >>> solver = dcrm.Solver(dcrm.physics.Elasticity(poisson_ratio=ratio))
        >>> solver(source=np.ones((2, 9, 9))).solution.max().backward()
        >>> print(f"{ratio.grad:.3f}")
        -0.024
    """

    #: Whether an answer with no tolerance is a network's, rather than exact.
    _predicts = False
    #: What it reports of an error if `bound` names a field of the physics instead.
    _bound: Bound = "guaranteed"
    #: The kernels take a sample at a time, so a large batch is safe, and saves copying results.
    _batch_nodes = 16 * BATCH_NODES

    def __init__(self, physics: str | Physics = "poisson") -> None:
        self._physics, self._drivers = storage.as_physics(physics), dict[Any, Driver]()
        self._intake = Intake(self._physics)
        #: The solver for the locking-free element, and the state of the law that it was made for.
        self._twin: tuple[Any, Solver] | None = None
        forget(self._physics)

    @property
    def physics(self) -> Physics:
        return self._physics

    def predict(
        self,
        *,
        tolerance: Any = None,
        steps: int = 1,
        load_path: Any = None,
        bound: Bound = "guaranteed",
        **fields: Any,
    ) -> Result:
        """Solve, and give arrays.

        Args:
            tolerance: The relative error in the energy norm to stop at. None solves to rounding.
            steps: As for `dcrm.solve`.
            load_path: As for `dcrm.solve`.
            bound: With a tolerance, "guaranteed" gives `error_bound` where one can be proved, and
                "estimate" a cheaper `error_estimate`.
            **fields: Arrays, tensors or numbers, as for `dcrm.solve`.

        Returns:
            NumPy arrays, as from `dcrm.solve`.
        """
        return self._arrays(self._call(fields, tolerance, steps, load_path, bound))

    def __call__(
        self,
        *,
        tolerance: Any = None,
        steps: int = 1,
        load_path: Any = None,
        bound: Bound = "guaranteed",
        **fields: Any,
    ) -> Result:
        """As `predict`, but the results are tensors.

        They are differentiable in every real field, and in any parameter that is a tensor,
        unless the physics has history.

        Args:
            tolerance: As for `predict`. The adjoint is solved to it too.
            steps: As for `predict`.
            load_path: As for `predict`.
            bound: As for `predict`.
            **fields: As for `predict`; tensors may require gradients.

        Returns:
            Tensors on the inputs' device, in float64 unless the fields' tensors are all narrower.
        """
        differentiate.check_reverse_mode(fields)
        return self._tensors(self._call(fields, tolerance, steps, load_path, bound))

    @memory.explained()
    def _call(
        self,
        fields: Fields,
        tolerance: Any,
        steps: int,
        load_path: Any,
        bound: Any,
        completed: Callable[[Fields], Fields] = dict,
    ) -> Call:
        """A physics of the user's may have an input that is named as an option is."""
        physics = self.physics
        if "bound" in physics.inputs and not isinstance(bound, str):
            fields, bound = fields | {"bound": bound}, self._bound
        if "tolerance" in physics.inputs and not self._predicts:
            fields, tolerance = fields | {"tolerance": tolerance}, None
        if "load_path" in physics.inputs:
            fields, load_path = fields | {"load_path": load_path}, None
        at = in_time(physics, fields)
        schedule = Schedule.of(physics, steps, load_path, varies=at is not None)
        request, first = checked_request(tolerance, bound, self._predicts), at(0) if at else fields
        footprint = partial(of_solve, physics, exact=request.exact, steps=schedule.steps)
        problem = self._intake(completed(first), footprint)

        def varying(index: int) -> Problem:
            assert at is not None
            return differentiate.attached(physics, self._intake(completed(now := at(index))), now)

        known: dict[str, Any] = {"varying": at and varying, "samples": len(problem)}
        known["progress"] = _LONG if is_watched() else None
        return Call(first, request, replace(schedule, **known), problem)

    @memory.explained()
    @torch.no_grad()
    def _arrays(self, call: Call) -> Result:
        fields, request, schedule, problem = call
        compute = partial(self._outputs, request=request, schedule=schedule)
        # Over several steps, `roll_out` takes all samples, and keeps a long run out of memory.
        single = schedule.is_single_solve(self.physics)
        batches = problem.batches(self._batch_nodes) if single else [problem]
        result = collect(batches, len(problem), compute)
        last = schedule.last_problem(self.physics, problem, result)
        result |= tree_map(torch.Tensor.numpy, surfaces.of_all(self._as_used(result), last, result))
        warn_if_unconverged(result, request)
        return self._with_element(shaped_like(result, fields, self.physics, problem, last))

    @memory.explained()
    def _tensors(self, call: Call) -> Result:
        fields, request, schedule, problem = call
        if is_single(fields) and not request.exact:
            request = replace(request, dtype=np.float32)
        tied = differentiate.attached(self.physics, problem, fields)
        parts = tied.batches() if schedule.is_single_solve(self.physics) else [tied]
        batches = [self._outputs(batch, request, schedule) for batch in parts]
        names = (name for name in (*MEASURES, "converged", "stalled") if name in batches[0])
        measures = {name: torch.cat([batch[name] for batch in batches]).numpy() for name in names}
        warn_if_unconverged(measures, request)
        like_inputs = partial(like_given, given=fields, physics=self.physics)
        result = as_tensors(batches, problem.grid.dim, like_inputs)
        solved = {name: values.cpu() for name, values in result.items()}
        last = schedule.last_problem(self.physics, tied, result)
        result |= tree_map(like_inputs, surfaces.of_all(self._as_used(solved), last, solved))
        return self._with_element(shaped_like(result, fields, self.physics, problem, last))

    def _switched(self, outputs: Fields) -> np.ndarray:
        """Return, for each sample, whether it took the law's locking-free element."""
        flags = (
            outputs.get(remedy_for(self.physics) or "") if chooses_element(self.physics) else None
        )
        return np.array(False if flags is None else flags.tolist())

    def _as_used(self, outputs: Fields) -> Physics:
        """Return the law with the locking-free element if all samples took that."""
        return self._locking_free().physics if self._switched(outputs).all() else self.physics

    def _with_element(self, result: Result) -> Result:
        """Give a solid's result its `element`: a name, or an array of them if samples differ."""
        if (own := element_of(self.physics)) and "element" not in result:
            names = np.where(self._switched(result), remedy_for(self.physics) or own, own)
            vars(result)["element"] = names if len({*names.flat}) > 1 else str(names.flat[0])
        return result

    def _locking_free(self) -> "Solver":
        """Return a solver of the same law with its locking-free element."""
        state = seen_by(self.physics)
        if self._twin is None or self._twin[0] != state:
            kind = ClassicalSolver if isinstance(self, ClassicalSolver) else Solver
            self._twin = state, kind(with_element(self.physics, remedy_for(self.physics)))
        return self._twin[1]

    def _outputs(self, problem: Problem, request: Request, schedule: Schedule) -> Outputs:
        def solve(remedied: bool, problem: Problem, request: Request, steps: Schedule) -> Outputs:
            solver = self._locking_free() if remedied else self
            step = partial(refining, solver._step)
            return roll_out(solver.physics, problem, steps, request, step, self._batch_nodes)

        return without_locking(self.physics, problem, request, schedule, solve)

    def _step(self, system: System, request: Request) -> Outputs:
        parameters = differentiate.parameters_of(system)
        if not (parameters or differentiate.needs_gradient(system.problem)):
            return self._answer(system, request)
        differentiate.refuse_history(self.physics)
        outputs = self._answer(
            discretise(self.physics, differentiate.detached(system.problem)), request
        )
        if bounds := Bounds.of(self.physics, system.problem):
            sides = bounds.pressed(system.problem, outputs["solution"], outputs["reaction"])
            system = discretise(self.physics, bounds.held_at(system.problem, sides))
        adjoint = partial(self._driver(system).adjoint, request=replace(request, course=None))
        return differentiate.implicit(system, parameters, outputs, adjoint)

    def _answer(self, system: System, request: Request) -> Outputs:
        return self._driver(system)(system, request)

    def _driver(self, system: System) -> Driver:
        if (key := (system.grid.dim, element_of(system.physics))) not in self._drivers:
            self._drivers[key] = Driver(system.physics, storage.shipped_network(system.law))
        return self._drivers[key]


class ClassicalSolver(Solver):
    """Round an untrained cycle, so that it owes nothing to any model."""

    _bound = "estimate"

    def _driver(self, system: System) -> Driver:
        return self._drivers.setdefault(0, Driver(self.physics))


def checked_request(tolerance: float | None, bound: Bound, predicts: bool) -> Request:
    if bound not in get_args(Bound):
        raise InputError(f"bound must be one of {', '.join(get_args(Bound))}, not {bound!r}.")
    if tolerance is not None and bound == "none":
        raise InputError("A tolerance needs a bound or an estimate to stop at. Choose either.")
    check_tolerance(tolerance)
    return Request(tolerance, bound, predicts=predicts)


def check_tolerance(tolerance: float | None) -> None:
    if tolerance is not None and not tolerance >= tolerances.SMALLEST:
        raise InputError(
            f"The tolerance must be at least {tolerances.SMALLEST:g}, not {tolerance:g}."
        )


def solve(
    *,
    physics: str | Physics = "poisson",
    steps: int = 1,
    load_path: Any = None,
    tolerance: Any = None,
    bound: Bound = "estimate",
    **fields: Any,
) -> Result:
    """Solve the discrete problem that a surrogate approximates. It needs no trained model.

    Args:
        physics: "poisson", "heat", "elasticity", "plasticity", "neo_hookean", "allen_cahn", or a
            `Physics`.
        steps: The number of steps to take, where they differ: by a time step, by history, or by a
            field that is a function of time.
        load_path: A factor on the loads and the fixed values for each step. If a step has no
            equilibrium, the result ends before it, with a warning.
        tolerance: Stop once the estimated relative error in the energy norm is no larger. None
            solves to rounding.
        bound: With a tolerance, "guaranteed" gives `error_bound` where one can be proved.
        **fields: The physics' inputs, such as `source` and `coefficient`; `boundary`,
            `boundary_type` and `mask`, or a part's `distance` and `conditions`; and the grid's
            `size` or `spacing`, `periodic`, `dim` and `cells`. A field is a number, (nx, ny) or
            (samples, nx, ny), with nz too in 3-D, and a vector has its components before nx.
            docs/files.md lists them, with their defaults. `lower` and `upper` bound the solution.
            Any may be a function of the time at a step's end: its number times any `time_step`.

    Returns:
        `solution`, `energy`, `reaction`, and the physics' own outputs, such as `flux` or `stress`.
        With a tolerance, also `error_estimate`, `iterations` and `converged`. There is a sample
        axis if any field has one. Over several steps `solution` is the last, `trajectory` has all,
        and the rest gain an axis for them. With history, `state` can start the next call.
        A built-in solid's result names the finite `element` that was used.

    Examples:
        >>> print(f"{dcrm.solve(source=np.ones((33, 33))).solution.max():.4f}")
        0.0736
    """
    solver = ClassicalSolver(physics)
    call = solver._call(fields, tolerance, steps, load_path, bound)
    warn_of_gradients("solve", call.fields, discretise(solver.physics, call.problem))
    return solver._arrays(call)


def warn_of_gradients(call: str, fields: dict[str, Any], system: System) -> None:
    needs = any(getattr(values, "requires_grad", False) for values in fields.values())
    if (needs and torch.is_grad_enabled()) or differentiate.parameters_of(system):
        warn(
            f"dcrm.{call} returns arrays, so a field or parameter that requires a gradient gets "
            "none. Call dcrm.Solver(physics) for that, or detach it."
        )
