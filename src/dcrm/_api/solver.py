"""`dcrm.Solver` and `dcrm.solve`; and all that a surrogate shares with them."""

from dataclasses import replace
from functools import partial
from typing import Any, get_args

import numpy as np
import torch
from torch.utils._pytree import tree_map

from dcrm._api import differentiate, storage
from dcrm._api.results import (
    MEASURES,
    Result,
    as_tensors,
    collect,
    is_single,
    like_given,
    shaped_like,
    warn_if_doubtful,
)
from dcrm._compiler.laws import forget
from dcrm._grid.energy.closed_forms import discretise
from dcrm._grid.energy.system import System
from dcrm._grid.intake.footprint import of_solve
from dcrm._grid.intake.repeats import Intake
from dcrm._grid.parts import surfaces
from dcrm._grid.problem import BATCH_NODES, Problem
from dcrm._solvers import tolerances
from dcrm._solvers.driver import Driver
from dcrm._solvers.request import Bound, Request
from dcrm._solvers.stepping import check_steps, roll_out
from dcrm._solvers.verification import Outputs
from dcrm._support import memory
from dcrm._support.errors import InputError, warn
from dcrm.physics import Physics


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
    #: The kernels take a sample at a time, so a large batch is safe, and saves copying results.
    _batch_nodes = 16 * BATCH_NODES

    def __init__(self, physics: str | Physics = "poisson") -> None:
        self._physics, self._drivers = storage.as_physics(physics), dict[int, Driver]()
        self._intake = Intake(self._physics)
        forget(self._physics)

    @property
    def physics(self) -> Physics:
        return self._physics

    def predict(
        self, *, tolerance: Any = None, steps: int = 1, bound: Bound = "guaranteed", **fields: Any
    ) -> Result:
        """Solve, and give arrays.

        Args:
            tolerance: The relative error in the energy norm to stop at. None solves to rounding.
            steps: For a physics with a time step, the number of steps to take.
            bound: With a tolerance, "guaranteed" gives `error_bound` where one can be proved, and
                "estimate" a cheaper `error_estimate`.
            **fields: Arrays, tensors or numbers, as for `dcrm.solve`.

        Returns:
            NumPy arrays, as from `dcrm.solve`.
        """
        return self._arrays(*self._request(fields, tolerance, steps, bound), steps)

    def __call__(
        self, *, tolerance: Any = None, steps: int = 1, bound: Bound = "guaranteed", **fields: Any
    ) -> Result:
        """As `predict`, but the results are tensors.

        They are differentiable in every real field, and in any parameter that is a tensor.

        Args:
            tolerance: As for `predict`. The adjoint is solved to it too.
            steps: As for `predict`.
            bound: As for `predict`.
            **fields: As for `predict`; tensors may require gradients.

        Returns:
            Tensors on the inputs' device, in float64 unless the fields' tensors are all narrower.
        """
        return self._tensors(*self._request(fields, tolerance, steps, bound), steps)

    def _request(
        self, fields: dict[str, Any], tolerance: Any, steps: int, bound: Any
    ) -> tuple[dict[str, Any], Request]:
        """A physics of the user's may have an input that is named as an option is."""
        if "bound" in self.physics.inputs and not isinstance(bound, str):
            fields, bound = fields | {"bound": bound}, "guaranteed"
        if "tolerance" in self.physics.inputs and not self._predicts:
            fields, tolerance = fields | {"tolerance": tolerance}, None
        return fields, self._checked(tolerance, steps, bound)

    def _checked(self, tolerance: float | None, steps: int, bound: Bound) -> Request:
        check_steps(self.physics, steps)
        return checked_request(tolerance, bound, self._predicts)

    def _problem(self, fields: dict[str, Any], request: Request, steps: int) -> Problem:
        footprint = partial(of_solve, self.physics, exact=request.exact, steps=steps)
        return self._intake(fields, footprint)

    @memory.explained()
    def _arrays(
        self, fields: dict[str, Any], request: Request, steps: int, problem: Problem | None = None
    ) -> Result:
        problem = problem or self._problem(fields, request, steps)
        with torch.no_grad():
            result = collect(
                problem, partial(self._outputs, request=request, steps=steps), self._batch_nodes
            )
            result |= tree_map(torch.Tensor.numpy, surfaces.of_all(self.physics, problem, result))
        warn_if_doubtful(result, request.tolerance)
        return shaped_like(result, fields, self.physics, problem)

    @memory.explained()
    def _tensors(
        self, fields: dict[str, Any], request: Request, steps: int, problem: Problem | None = None
    ) -> Result:
        differentiate.check_reverse_mode(fields)
        problem = problem or self._problem(fields, request, steps)
        if is_single(fields) and not request.exact:
            request = replace(request, dtype=np.float32)
        tied = differentiate.attached(self.physics, problem, fields)
        batches = [self._outputs(batch, request, steps) for batch in tied.batches()]
        names = (name for name in (*MEASURES, "converged") if name in batches[0])
        measures = {name: torch.cat([batch[name] for batch in batches]).numpy() for name in names}
        warn_if_doubtful(measures, request.tolerance)
        result = as_tensors(batches, problem.grid.dim, fields)
        solved = {k: result[k].cpu() for k in ("solution", "reaction")}
        result |= tree_map(
            partial(like_given, given=fields), surfaces.of_all(self.physics, tied, solved)
        )
        return shaped_like(result, fields, self.physics, problem)

    def _outputs(
        self, problem: Problem, request: Request, steps: int = 1, progress: bool = False
    ) -> Outputs:
        return roll_out(self.physics, problem, steps, partial(self._step, request), progress)

    def _step(self, request: Request, system: System) -> Outputs:
        parameters = differentiate.parameters_of(system)
        if not (parameters or differentiate.needs_gradient(system.problem)):
            return self._answer(system, request)
        plain = discretise(self.physics, differentiate.detached(system.problem))
        adjoint = partial(self._driver(system).adjoint, request=request)
        return differentiate.implicit(system, parameters, self._answer(plain, request), adjoint)

    def _answer(self, system: System, request: Request) -> Outputs:
        return self._driver(system)(system, request)

    def _driver(self, system: System) -> Driver:
        if (dim := system.grid.dim) not in self._drivers:
            self._drivers[dim] = Driver(self.physics, storage.shipped_network(system.law))
        return self._drivers[dim]


class ClassicalSolver(Solver):
    """Round an untrained cycle, so that it owes nothing to any model."""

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
    *, physics: str | Physics = "poisson", steps: int = 1, tolerance: Any = None, **fields: Any
) -> Result:
    """Solve the discrete problem that a surrogate approximates. It needs no trained model.

    Args:
        physics: "poisson", "heat", "elasticity", "neo_hookean", "allen_cahn", or a `Physics`.
        steps: For a physics with a time step, the number of steps to take.
        tolerance: Stop once the estimated relative error in the energy norm is no larger. None
            solves to rounding.
        **fields: The physics' inputs, such as `source` and `coefficient`; `boundary`,
            `boundary_type` and `mask`, or a part's `distance` and `conditions`; and the grid's
            `size` or `spacing`, `periodic`, `dim` and `cells`. A field is a number, (nx, ny) or
            (samples, nx, ny), with nz too in 3-D, and a vector has its components before nx.
            docs/files.md lists them, with their defaults.

    Returns:
        `solution`, `energy`, `reaction`, and the physics' own outputs, such as `flux` or `stress`.
        With a tolerance, also `error_estimate`, `iterations` and `converged`. There is a sample
        axis if any field has one.

    Examples:
        >>> print(f"{dcrm.solve(source=np.ones((33, 33))).solution.max():.4f}")
        0.0736
    """
    solver = ClassicalSolver(physics)
    fields, request = solver._request(fields, tolerance, steps, "estimate")
    with memory.explained():
        problem = solver._problem(fields, request, steps)
    warn_of_gradients("solve", fields, discretise(solver.physics, problem))
    return solver._arrays(fields, request, steps, problem)


def warn_of_gradients(call: str, fields: dict[str, Any], system: System) -> None:
    needs = any(getattr(values, "requires_grad", False) for values in fields.values())
    if (needs and torch.is_grad_enabled()) or differentiate.parameters_of(system):
        warn(
            f"dcrm.{call} returns arrays, so a field or parameter that requires a gradient gets "
            "none. Call dcrm.Solver(physics) for that, or detach it."
        )
