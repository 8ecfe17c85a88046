"""Predicting and certifying a batch of linear problems on the CPU, a sample at a time."""

import math
import threading
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import numpy as np
import torch
from torch import Tensor

from dcrm._core.errors import warn
from dcrm._core.problem import Problem
from dcrm._intake.arrays import OPERATOR_FIELDS
from dcrm._kernels import threads, vectors
from dcrm._kernels.tree import ALIKE, Tree
from dcrm._solvers.certificate import Certificate, Estimator, certify
from dcrm._solvers.cycles import Multigrid, classical, compiled
from dcrm._solvers.estimators import along_tree, by_unit_material
from dcrm._solvers.inverses import InverseCache, operator_of
from dcrm._solvers.iterative import Iteration
from dcrm._solvers.loads import Loads
from dcrm._solvers.operators import LinkOperator, Operator
from dcrm._solvers.preconditioner import Preconditioner
from dcrm.models._cycles import Cycles
from dcrm.physics._linear import LinearPhysics, LinearSystem, discretise_linear
from dcrm.physics._poisson import Poisson
from dcrm.physics._system import System

Bound = Literal["guaranteed", "estimate", "none"]


@dataclass(frozen=True)
class Certified:
    solution: Tensor
    energy: Tensor
    #: The bound or the estimate; NaN if there is neither.
    bound: Tensor
    iterations: Tensor
    #: The physics' further outputs.
    derived: dict[str, Tensor]


class _Sample(NamedTuple):
    energy: float
    error: float
    iterations: int
    derived: dict[str, np.ndarray] | None


class Certifier:
    """`network` preconditions the refinement and, unless `u` is given, makes the prediction."""

    def __init__(self, physics: LinearPhysics, network: Cycles | None = None) -> None:
        self.physics, self.network = physics, network
        self._inverses = InverseCache()
        # Each thread keeps its levels' memory, and its last tree, from one call to the next.
        self._own = threading.local()

    def __reduce__(self) -> tuple[type, tuple[Any, ...]]:
        return type(self), (self.physics, self.network)

    def predicts(self, system: System) -> bool:
        return self.network is not None

    def respond(
        self, problem: Problem, u: Tensor, loads: Tensor, tolerance: float | None
    ) -> Tensor:
        """The operator's inverse times the loads: the same problem, with those alone."""
        zero = torch.zeros_like(loads[:1])
        adjoint = problem.with_nodal_fields(source=zero, boundary=zero, point_load=loads)
        adjoint.has_flux = False
        result = self(adjoint, None, tolerance, "estimate" if tolerance else "none")
        if tolerance is not None and not (result.bound <= tolerance).all():
            warn(f"The gradient's solve stopped at an error of {result.bound.max():.3g}.")
        return result.solution

    def __call__(
        self,
        problem: Problem,
        u: Tensor | None = None,
        tolerance: float | None = None,
        bound: Bound = "guaranteed",
    ) -> Certified:
        """`u` must meet the boundary values."""
        given = discretise_linear(self.physics, problem[:])
        lifted = bool(
            np.logical_and(problem.boundary.numpy(), given.problem.dirichlet.numpy()).any()
        )
        # Taken off first, so that a few kelvin on top of 298 keep their digits.
        problem, level = (
            given.problem.without_level() if lifted else (given.problem, torch.zeros(()))
        )
        system = discretise_linear(self.physics, problem)
        if u is not None:
            solutions = ((u - level) * problem.active).contiguous().numpy()
        elif lifted:
            solutions = system.first_guess().contiguous().numpy()
        else:
            solutions = np.zeros((len(problem), *problem.boundary.shape[1:]))
        loads = Loads(system)

        def work(samples: np.ndarray) -> list[_Sample]:
            return self._samples(
                system,
                samples.tolist(),
                solutions,
                loads,
                level.numpy(),
                u is None,
                tolerance,
                bound,
            )

        # Only conduction's bound leaves the shared factorisation alone.
        apart = bound != "guaranteed" or isinstance(self.physics, Poisson)
        shares = np.array_split(
            np.arange(len(problem)), min(len(problem), threads.count() if apart else 1)
        )
        rows = [row for share in threads.each(work, shares) for row in share]
        numbers = torch.tensor([row[:3] for row in rows], dtype=torch.float64)
        energy, errors, iterations = numbers.T.contiguous()
        solution = torch.from_numpy(solutions)
        if level.any() or not problem.anchored:
            solution = given.constrain(solution.add_(level))
        each = [row.derived for row in rows if row.derived is not None]
        derived = (
            {name: torch.from_numpy(np.stack([own[name] for own in each])) for name in each[0]}
            if each
            else self.physics._derived(solution, given.problem)
        )
        return Certified(solution, energy, errors, iterations.long(), derived)

    def _samples(
        self,
        system: LinearSystem,
        samples: list[int],
        solutions: np.ndarray,
        loads: Loads,
        levels: np.ndarray,
        predicts: bool,
        tolerance: float | None,
        bound: Bound,
    ) -> list[_Sample]:
        """Overwrites their solutions, and returns each one's energy, error and iterations."""
        rows: list[_Sample] = []
        for index in samples:
            if not rows or not system.problem.shares(*OPERATOR_FIELDS):
                operator = operator_of(system, index)
                cycle = self._cycle(operator)
                if predicts or bound != "none":
                    cycle.set_up(operator)
                precondition = Preconditioner(operator, cycle)
                estimator = (
                    self._estimator(system, index, operator) if bound == "guaranteed" else None
                )
            u, load = solutions[index], loads(index, operator)
            cg = Iteration(operator, u, np.empty_like(u))
            operator.defect(load, u, cg.residual)
            if predicts:
                cg.predict(cycle)
            result = Certificate(u, math.nan, 0)
            if bound != "none" and math.isfinite(vectors.dot(u, u)):
                result = certify(cg, load, precondition, estimator, tolerance)
                u[...] = result.solution
            energy = operator.norm_squared(u) / 2 - vectors.dot(load, u)
            if levels.any():
                energy -= load.reshape(len(u), -1).sum(1) @ levels[index % len(levels)].ravel()
            rows.append(_Sample(energy, result.error, result.iterations, operator.derived(u)))
        return rows

    def _cycle(self, operator: Operator) -> Multigrid:
        if not hasattr(self._own, "cycle"):
            self._own.cycle = (
                classical(operator) if self.network is None else compiled(self.network)
            )
        return self._own.cycle

    def _estimator(self, system: LinearSystem, index: int, operator: Operator) -> Estimator:
        problem = system.problem
        if not isinstance(operator, LinkOperator):
            own = discretise_linear(self.physics, problem[index : index + 1])
            return by_unit_material(own, self._inverses)
        a = problem.fields["coefficient"].numpy()
        a = a[index % len(a)]
        if "mask" in problem.fields or a.max() > ALIKE * a.min():
            return along_tree(operator)
        # All links are alike, so the tree depends only on where the fixed nodes are.
        last: tuple[Any, np.ndarray, Tree] | None = getattr(self._own, "tree", None)
        if last is None or last[0] != problem.grid or not np.array_equal(last[1], operator.free):
            last = self._own.tree = problem.grid, operator.free, operator.tree
        return along_tree(operator, last[2])
