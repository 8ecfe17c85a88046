"""Large deformations of a compressible, rubber-like solid.

Everything is written in H = grad u rather than F = I + H, so that small strains keep their digits.
"""

from collections.abc import Mapping
from functools import cached_property, reduce
from typing import Any, ClassVar

import numpy as np
import torch
from pydantic.dataclasses import dataclass
from torch import Tensor

from dcrm._core import elements
from dcrm._core.options import STRICT
from dcrm._core.problem import Problem, per_sample
from dcrm._core.stencil import Stencil
from dcrm.physics._solid import VOIGT, Solid, lame, nodal_stresses
from dcrm.physics._system import System, closed_form, discretise

_SMALL = 0.02


@dataclass(frozen=True, kw_only=True, config=STRICT)
class NeoHookean(Solid):
    """psi = mu/2 (F:F - 3 - 2 ln J) + lambda/2 ((J^2 - 1)/2 - ln J), in plane strain or a volume.

    `coefficient` is Young's modulus, and a field named `poisson_ratio` takes the parameter's place.
    The grid is the undeformed body. Forces and tractions are per unit of its volume and area, and
    keep their directions.
    """

    shift_invariant = True
    _closed_form: ClassVar[bool] = True

    def density(self, u: Tensor, grad: Tensor, fields: Mapping[str, Tensor]) -> Tensor:
        lam, mu = lame(self, self._ratio(fields, 0), len(grad))
        return fields["coefficient"][0] * _stored(grad, lam, mu) - (fields["source"] * u).sum(0)

    def _derived(self, u: Tensor, problem: Problem, *, forces: bool = True) -> dict[str, Tensor]:
        """Cauchy's stress, from the cell centres, and the force of the supports on each node."""
        dim = problem.grid.dim
        grad = elements.gradient_at_centres(u, problem.grid) * problem.cells[:, 0]
        lam, mu = lame(self, self._ratio(problem.fields, 1), dim)
        swell = _trace(grad) + _excess(grad, _cofactor(grad))
        pressure = lam / 2 * swell * (2 + swell)
        unit = [
            mu * (grad[i, j] + grad[j, i] + (grad[i] * grad[j]).sum(0)) + pressure * (i == j)
            for i, j in VOIGT[dim]
        ]
        unit[2:2] = [pressure] * (dim == 2)
        stresses = nodal_stresses(torch.stack(unit) / (1 + swell), problem)
        if not forces:
            return stresses
        return stresses | {"reaction": discretise(self, problem).gradient(u) * problem.dirichlet}


def _stored(grad: Tensor, lam: Any, mu: Any) -> Tensor:
    excess = _excess(grad, _cofactor(grad))
    swell = _trace(grad) + excess
    stored = mu * (_inner(grad, grad) / 2 - excess) + lam / 4 * swell**2
    small = not torch.jit.is_tracing() and not swell.is_meta and swell.abs().max() < _SMALL
    stored = stored + (mu + lam / 2) * (_log_series(swell) if small else swell - swell.log1p())
    return stored


def _log_series(x: Tensor) -> Tensor:
    """x - ln(1 + x), for x within `_SMALL` of zero, where that difference would cancel."""
    total = torch.full_like(x, 1 / 10)
    for power in range(9, 1, -1):
        total = 1 / power - x * total
    return x * x * total


def _trace(grad: Tensor) -> Tensor:
    return reduce(torch.add, (row[k] for k, row in enumerate(grad)))


def _inner(one: Tensor, other: Tensor) -> Tensor:
    """Over the two leading axes. A term at a time stays in the cache."""
    pairs = (pair for rows in zip(one, other, strict=True) for pair in zip(*rows, strict=True))
    return reduce(lambda total, pair: total.addcmul(*pair), pairs, one.new_zeros(()))


def _cofactor(grad: Tensor) -> Tensor:
    """The part of cof F that is quadratic in H. In a plane there is none."""
    if len(grad) == 2:
        return grad.new_zeros(())
    return torch.linalg.cross(grad.roll(-1, 0), grad.roll(-2, 0), dim=1)


def _excess(grad: Tensor, cofactor: Tensor) -> Tensor:
    """J - 1 - tr H."""
    if len(grad) == 2:
        (a, b), (c, d) = grad
        return a * d - b * c
    return _trace(cofactor) + (grad[0] * cofactor[0]).sum(0)


@closed_form.register(NeoHookean)
class Rubber(System):
    """psi = mu/2 F:F + g(J), and `swelling` stands for g'(J) + mu."""

    physics: NeoHookean
    convexified = True

    @cached_property
    def _constants(self) -> tuple[Tensor, Tensor]:
        """Lamé's, times the quadrature's weights."""
        lam, mu = lame(self.physics, self.physics._ratio(self._fields, 0), self.grid.dim)
        moduli = self._fields["coefficient"][0] * self._weights
        return lam * moduli, mu * moduli

    @cached_property
    def _load(self) -> Tensor:
        return elements.body_load(self.problem, "source") + self.nodal_load

    def _state(self, u: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """H, cof F - I, J and the swelling at each point."""
        grad, (lam, mu) = self._gradient_at_points(u), self._constants
        cofactor, trace = _cofactor(grad), _trace(grad)
        swell = trace + _excess(grad, cofactor)
        change = torch.addcmul(cofactor - grad.transpose(0, 1), _identity(grad), trace)
        return grad, change, 1 + swell, swell * ((mu + lam / 2) / (1 + swell) + lam / 2)

    def _integral(self, u: Tensor) -> Tensor:
        stored = _stored(self._gradient_at_points(u), *self._constants)
        return per_sample(stored.sum(0)) - per_sample(self._load * u)

    def applied_load(self) -> Tensor:
        return self._load.expand(-1, self.grid.dim, *self.grid.shape)

    def gradient(self, u: Tensor) -> Tensor:
        (grad, change, _, swelling), mu = self._state(u), self._constants[1]
        piola = mu * (grad - change) + swelling * (_identity(grad) + change)
        return elements.divergence(piola, self.grid) - self._balanced(self._load)

    def hessian(self, u: Tensor) -> Stencil:
        return self._hessian(u, convex=False)

    def convex_hessian(self, u: Tensor) -> Stencil:
        """g'(J) is kept within mu of zero, where in a plane no point can soften."""
        return self._hessian(u, convex=True)

    @torch.no_grad()
    def _hessian(self, u: Tensor, *, convex: bool) -> Stencil:
        dim, (lam, mu) = self.grid.dim, self._constants
        grad, change, volume, swelling = self._state(u.detach())
        identity = _identity(grad)
        slope = (swelling.clamp(min=0).minimum(2 * mu) if convex else swelling) - mu
        curvature = (mu + lam / 2) / volume**2 + lam / 2
        slopes = u.new_tensor(elements.basis("gauss", self.grid.spacing)[1:])
        bulk = torch.einsum("kqa,ckq...->qac...", slopes, identity + change)
        left, right = (bulk * (curvature.abs() if convex else curvature)[:, None, None]), bulk
        cells = left[0, :, None, :, None] * right[0, None, :, None]
        for point in range(1, len(bulk)):
            cells.addcmul_(left[point, :, None, :, None], right[point, None, :, None])
        shear = torch.einsum("kqa,kqb,q...->ab...", slopes, slopes, mu.expand_as(volume))
        # The second derivative of J, with F's last row and column those of I in a plane.
        turns = u.new_tensor(np.cross(np.eye(3)[:, None], np.eye(3))[:dim, :dim, dim - 3 :])
        stretch = slope[None, None] if dim == 2 else (identity + grad) * slope
        areas = torch.einsum("kln,kqa,lqb->nqab", turns, slopes, slopes)
        twist = torch.einsum("nqab,mnq...->abm...", areas, stretch)
        for c in range(dim):
            cells[:, :, c, c] += shear
        for m, (c, d) in enumerate([(0, 1)] if dim == 2 else [(1, 2), (2, 0), (0, 1)]):
            cells[:, :, c, d] += twist[:, :, m]
            cells[:, :, d, c] -= twist[:, :, m]
        return elements.assemble(cells.movedim(4, 2), self.grid)

    def work(self, u: Tensor, v: Tensor) -> Tensor:
        (grad, change, _, swelling), other = self._state(u), self._gradient_at_points(v)
        turned, mu = _inner(change, other), self._constants[1]
        inner = (mu * (_inner(grad, other) - turned) + swelling * (_trace(other) + turned)).sum(0)
        return per_sample(inner) - per_sample(self._balanced(self._load) * v)


def _identity(grad: Tensor) -> Tensor:
    eye = torch.eye(len(grad), dtype=grad.dtype, device=grad.device)
    return eye.reshape(*eye.shape, *[1] * (grad.ndim - 2))
