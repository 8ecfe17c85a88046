"""A guaranteed bound on the relative energy-norm error, and refinement until it is small.

docs/error-bound.md derives both.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from dcrm._core.links import Links
from dcrm._core.problem import Problem, per_sample
from dcrm._intake.arrays import OPERATOR_FIELDS
from dcrm._solvers.estimators import SpanningTree, UnitMaterial
from dcrm._solvers.inverses import InverseCache
from dcrm._solvers.iterative import MAX_ITERATIONS, ConjugateGradients, Preconditioner
from dcrm.physics._linear import LinearPhysics, LinearSystem, discretise_linear

# Once a field's error is under this share of its norm, that norm is a sharp stand-in for the
# solution's: the two differ by a factor of 7/5 at most.
_SHARP = 1 / 6
_SHARPENING_ITERATIONS = 200
_ROUNDING = 1e-12


@dataclass(frozen=True)
class Certified:
    solution: Tensor
    bound: Tensor
    iterations: Tensor


class _Refinement:
    """CG from a prediction, with a bound on the error of each iterate that it stops at."""

    #: Whether the estimator is so loose that it is worth iterating to sharpen the bound.
    loose = False

    def __init__(
        self, system: LinearSystem, u: Tensor, estimator: SpanningTree | UnitMaterial
    ) -> None:
        self.system, self._start, self._estimator = system, u, estimator
        self._load = self._residual(u)
        self._cg = ConjugateGradients(
            lambda v: system.times(v) * system.problem.unknown, self._load
        )
        self.steps = torch.zeros(len(u), dtype=torch.int64)
        self._visit(u, self._load)

    def _residual(self, u: Tensor) -> Tensor:
        return -self.system.gradient(u) * self.system.problem.unknown

    def _visit(self, u: Tensor, residual: Tensor) -> None:
        self.u = u
        #: No less than the energy-norm distance from `u` to the solution.
        self.error = self._estimator(residual)
        self.norm = self.system.norm_squared(u).clamp(min=0).sqrt()
        #: How much smaller the square of that distance is than the prediction's.
        self.gained = per_sample((self._load + residual) * self._cg.u).clamp(min=0)

    def advance(self, moving: Tensor) -> None:
        self._iterate(moving)
        u = self._start + self._cg.u
        self._visit(u, self._residual(u))

    def _iterate(self, moving: Tensor) -> None:
        assert isinstance(self._estimator, UnitMaterial)
        self._cg.step(self._estimator.response, moving)
        self.steps += moving


class _MultigridRefinement(_Refinement):
    """For one operator. Its steps do not grow with the contrast as the unit material's do."""

    def __init__(self, system: LinearSystem, u: Tensor, inverses: InverseCache) -> None:
        operator = system.restricted_to(system.problem.unknown)
        self._precondition = Preconditioner(operator, system.grid.spacing)
        self.loose = isinstance(operator, Links)
        estimator = (
            SpanningTree(operator)
            if isinstance(operator, Links)
            else UnitMaterial(system, inverses)
        )
        super().__init__(system, u, estimator)

    def _iterate(self, moving: Tensor) -> None:
        """The unit material's bound costs a solve, so gain a digit before asking for it again."""
        enough = None
        for _ in range(1 if self.loose else 20):
            gain = self._cg.step(self._precondition(self._cg.residual), moving)
            self.steps += moving
            enough = gain / 100 if enough is None else enough
            if (gain <= enough).all():
                break


def _relative(error: Tensor, least_norm: Tensor) -> Tensor:
    return torch.where(error == 0, 0.0, error / least_norm.clamp(min=0))


class Certifier:
    def __init__(self, physics: LinearPhysics) -> None:
        self.physics = physics
        self._inverses = InverseCache()

    def __call__(self, problem: Problem, u: Tensor, tolerance: float | None = None) -> Certified:
        """Bound the error of `u`, which must meet the boundary values; refine it if asked."""
        multigrid = not problem.uniform and (
            problem.grid.dim == 3 or "coefficient" in problem.by_cell
        )
        shared = [name for name in OPERATOR_FIELDS if multigrid or name != "coefficient"]
        groups, parts = list(problem.groups(*shared)), []
        for group, guess in zip(groups, u.chunk(len(groups)), strict=True):
            system = discretise_linear(self.physics, group)
            cg = (
                _MultigridRefinement(system, guess, self._inverses)
                if multigrid
                else _Refinement(system, guess, UnitMaterial(system, self._inverses))
            )
            parts.append(_certify(cg, tolerance))
        return Certified(*(torch.cat(values) for values in zip(*parts, strict=True)))


def _certify(cg: _Refinement, tolerance: float | None) -> tuple[Tensor, Tensor, Tensor]:
    u, error, least_norm = cg.u, cg.error, cg.norm - cg.error
    while cg.steps.max() < _SHARPENING_ITERATIONS:
        blunt = cg.error > _SHARP * cg.norm
        if cg.loose:
            blunt |= (error**2 > 4 * cg.gained) & (cg.error > _ROUNDING * cg.norm)
        if not blunt.any():
            break
        cg.advance(blunt)
        least_norm = torch.maximum(least_norm, cg.norm - cg.error)
        if cg.loose:
            error = torch.minimum(error, (cg.gained + cg.error**2).sqrt() * (1 + 1e-8))
    bound = _relative(error, least_norm)
    if tolerance is None or not (refined := bound > tolerance).any():
        return u, bound, torch.zeros_like(cg.steps)

    while True:
        least_norm = torch.maximum(least_norm, cg.norm - cg.error)
        bound = torch.where(refined, _relative(cg.error, least_norm), bound)
        if not (bound > tolerance).any() or cg.steps.max() >= MAX_ITERATIONS:
            break
        cg.advance(bound > tolerance)
    u = u.clone()
    u[refined] = cg.system.constrain(cg.u)[refined]
    return u, bound, cg.steps * refined
