"""One unit load on a material, and its minimisation between an upper and a lower bound."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
import torch
from torch import Tensor

from dcrm._core.links import Links
from dcrm._core.pieces import Pieces
from dcrm._core.stencil import Stencil
from dcrm._solvers.direct import Inverse
from dcrm._solvers.iterative import MAX_ITERATIONS, ConjugateGradients, Preconditioner
from dcrm.models._cycles import Cycles

# The bounds are moved apart by this share, to cover rounding in the sums.
_ROUNDING = 1e-12


class Loading:
    """The load is a first guess with a unit mean gradient, and u is what is added to it.

    Energies are doubled and per unit volume, so that the least is the effective property.
    """

    spacing: Sequence[float]
    volume: float
    #: The cells that the load strains.
    carrying: Tensor
    #: Which values of u are solved for, (1, components, *grid).
    unknown: Tensor

    def operator(self) -> Stencil | Links:
        """A, restricted to the unknowns."""
        raise NotImplementedError

    def times(self, u: Tensor) -> Tensor:
        raise NotImplementedError

    def residual(self, u: Tensor) -> Tensor:
        raise NotImplementedError

    def product(self, u: Tensor, other: Self, v: Tensor) -> float:
        """The energy's bilinear form, between this field and another load's."""
        raise NotImplementedError

    def preconditioner(self) -> Inverse:
        return Preconditioner(self.operator(), self.spacing)

    def estimator(self) -> Callable[[Tensor], Tensor] | None:
        """From a residual to a bound on the error's energy norm, where one can be proved."""
        raise NotImplementedError

    def fields(self, u: Tensor) -> tuple[Tensor, Tensor]:
        """The whole field and its flux at the cells' centres, each (components, *cells)."""
        raise NotImplementedError


def carrying(pieces: Pieces, gradient: np.ndarray, axis: int | None) -> np.ndarray:
    """The cells of the pieces that cannot take up the load at no cost.

    Between faces, those touch both. In a periodic cell, they run without end in a direction that
    the mean `gradient`, a vector or a strain, stretches.
    """
    if axis is None:
        stretched = pieces.windings @ gradient
        if gradient.ndim == 2:
            stretched = stretched @ pieces.windings
        chosen = stretched.reshape(len(stretched), -1).any(1)
    else:
        chosen = touching(pieces, axis, 0) & touching(pieces, axis, -1)
    return chosen[pieces.owners][pieces.parts]


def touching(pieces: Pieces, axis: int, end: int) -> np.ndarray:
    """Which pieces touch a face."""
    found = np.zeros(pieces.count + 1, dtype=bool)
    found[pieces.owners[pieces.parts.take(end, axis)]] = True
    found[0] = False
    return found


@dataclass(frozen=True)
class Minimum:
    u: Tensor
    value: float
    lower: float | None
    iterations: int
    converged: bool = True

    @property
    def upper(self) -> float:
        return self.value * (1 + _ROUNDING)


def predicted(loading: Loading, network: Cycles | None) -> Tensor:
    zero = torch.zeros(loading.unknown.shape, dtype=torch.float64)
    if network is None or not loading.unknown.any():
        return zero
    like, load = network.mixing, loading.residual(zero)
    load = load.to(like.device).to(like.dtype)
    u = network.approximate(loading.operator().to(like), loading.spacing, load)
    return u.cpu().double().nan_to_num_(0, 0, 0)


def minimise(
    loading: Loading, start: Tensor, tolerance: float | None, report: Callable[[float], None]
) -> Minimum:
    """Refine `start` until the bounds meet the tolerance. `report` is told the share that is done.

    Any field's energy is an upper bound, too high by the square of its error, so taking off the
    square of the error's bound gives a lower one. With no such bound, CG's recent gains stand in.
    """
    estimator = loading.estimator()

    def assess(u: Tensor, steps: int, known: float | None) -> tuple[Minimum, Tensor]:
        residual, value = loading.residual(u), loading.product(u, loading, u)
        if estimator is None:
            return Minimum(u, value, None, steps), residual
        lower = value * (1 - _ROUNDING) - float(estimator(residual)) ** 2 / loading.volume
        return Minimum(u, value, max(lower, known or 0.0), steps), residual

    best, residual = assess(start, 0, None)
    if tolerance is None or _met(best, tolerance) or not residual.any():
        return best
    first, precondition = best.value, loading.preconditioner()
    cg, gains = ConjugateGradients(loading.times, residual), []
    looseness = 10.0  # the bounds' gap over a step's gain; a bound is computed only once it may do
    for step in range(1, MAX_ITERATIONS + 1):
        gains.append(float(cg.step(precondition(cg.residual))) / loading.volume)
        allowed = tolerance * max(first - float(cg.gained) / loading.volume, _ROUNDING * first)
        left = looseness * gains[-1] if estimator else 10 * sum(gains[-max(4, step // 4) :])
        if left > allowed:
            report(1 - math.log(left / allowed) / math.log(max(left, 10 * gains[0]) * 2 / allowed))
            continue
        best, _ = assess(start + cg.u, step, best.lower)
        if best.lower is None or _met(best, tolerance):
            return best
        if not gains[-1]:
            break
        looseness = (best.value - best.lower) / gains[-1] / 2
    best, _ = assess(start + cg.u, step, best.lower)
    return Minimum(best.u, best.value, best.lower, step, converged=_met(best, tolerance))


def _met(minimum: Minimum, tolerance: float) -> bool:
    return minimum.lower is not None and minimum.upper - minimum.lower <= tolerance * minimum.lower
