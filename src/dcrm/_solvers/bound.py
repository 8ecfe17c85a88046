"""A guaranteed bound on the energy-norm error, and refinement until it is small.

docs/error-bound.md derives both.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from dcrm._core.problem import Problem, per_sample
from dcrm._solvers.direct import InverseCache
from dcrm.physics._linear import LinearPhysics, discretise_linear

MAX_ITERATIONS = 2000
# Once a field's error is under this share of its norm, that norm is a sharp stand-in for the
# solution's: the two differ by a factor of 7/5 at most.
_SHARP = 1 / 6
_SHARPENING_ITERATIONS = 200
# Covers rounding in the sums, where the bound would otherwise equal the error exactly.
_SAFETY = 1 + 1e-8


@dataclass(frozen=True)
class Certified:
    solution: Tensor
    bound: Tensor
    iterations: Tensor


class _ConjugateGradients:
    """CG preconditioned by the unit-coefficient operator K, which also bounds each iterate."""

    def __init__(
        self, physics: LinearPhysics, problem: Problem, u: Tensor, inverses: InverseCache
    ) -> None:
        a = problem.fields["coefficient"]
        unit = problem.with_fields(coefficient=torch.ones_like(a[:1]))
        unit.uniform = "mask" not in problem.fields
        self.system = discretise_linear(physics, problem)
        self._dual = discretise_linear(physics, problem.with_fields(coefficient=1 / a))
        self._inverse = inverses(discretise_linear(physics, unit))
        self._direction = torch.zeros_like(u)
        self._previous = torch.ones_like(per_sample(u))
        self._visit(u)

    def _visit(self, u: Tensor) -> None:
        self.u = u
        self._residual = -self.system.gradient(u) * self.system.problem.unknown
        self._z = self._inverse(self._residual)
        #: No less than the energy-norm distance from `u` to the solution.
        self.error = self._dual.norm_squared(self._z).clamp(min=0).sqrt() * _SAFETY
        self.norm = self.system.norm_squared(u).clamp(min=0).sqrt()

    def advance(self, moving: Tensor) -> None:
        product = per_sample(self._residual * self._z)
        self._direction = self._z + _ratio(product, self._previous) * self._direction
        self._previous = product
        slope = per_sample(self._residual * self._direction) * moving
        length = _ratio(slope, self.system.norm_squared(self._direction))
        self._visit(self.u + length * self._direction)


def _ratio(top: Tensor, bottom: Tensor) -> Tensor:
    return torch.where(bottom > 0, top / bottom, 0.0)[:, None, None, None]


def _relative(error: Tensor, least_norm: Tensor) -> Tensor:
    return torch.where(error == 0, 0.0, error / least_norm.clamp(min=0))


class Certifier:
    def __init__(self, physics: LinearPhysics) -> None:
        self.physics = physics
        self._inverses = InverseCache()

    def __call__(self, problem: Problem, u: Tensor, tolerance: float | None = None) -> Certified:
        """Bound the error of `u`, which must meet the boundary values; refine it if asked."""
        groups = list(problem.groups("boundary_type", "mask"))
        parts = [
            self._group(group, guess, tolerance)
            for group, guess in zip(groups, u.chunk(len(groups)), strict=True)
        ]
        return Certified(*(torch.cat(values) for values in zip(*parts, strict=True)))

    def _group(
        self, problem: Problem, u: Tensor, tolerance: float | None
    ) -> tuple[Tensor, Tensor, Tensor]:
        cg = _ConjugateGradients(self.physics, problem, u, self._inverses)
        error, least_norm = cg.error, cg.norm - cg.error
        for _ in range(_SHARPENING_ITERATIONS):
            blunt = cg.error > _SHARP * cg.norm
            if not blunt.any():
                break
            cg.advance(blunt)
            least_norm = torch.maximum(least_norm, cg.norm - cg.error)
        bound = _relative(error, least_norm)
        iterations = torch.zeros_like(bound, dtype=torch.int64)
        if tolerance is None or not (bound > tolerance).any():
            return u, bound, iterations

        cg = _ConjugateGradients(self.physics, problem, u, self._inverses)
        for _ in range(MAX_ITERATIONS):
            moving = bound > tolerance
            if not moving.any():
                break
            cg.advance(moving)
            iterations += moving
            least_norm = torch.maximum(least_norm, cg.norm - cg.error)
            bound = _relative(cg.error, least_norm)
        return cg.system.constrain(cg.u), bound, iterations
