"""A multigrid cycle as CG's preconditioner, with remedies for when it is slow."""

import math
from collections.abc import Callable
from contextlib import suppress

import numpy as np

from dcrm._grid.links import Links
from dcrm._grid.operators import LinearOperator, LinkOperator
from dcrm._multigrid.cycles import Multigrid
from dcrm._multigrid.deflation import Deflation
from dcrm._solvers import tolerances
from dcrm._support.direct import banded, factorise

# The most unknowns in a cut across the grid for which a factorisation takes a few gigabytes.
_LARGEST_CUT = 2500
# The rate of convergence is judged over so many steps.
_WINDOW = 20
# A cycle is enriched once so many steps seem to be left, and ten steps gain no more than a factor.
_MANY, _SLOW = 14, 100
# Under this contrast, an inclusion hides less and less.
_HIDING_CONTRAST = 1000
# Deflation is looked into after the first number of steps, if the gains have this far to fall. With
# cells more stretched than the last, lines pass for inclusions, so it waits for the second.
_EARLY, _LATE, _FAR, _STRETCHED = 2, 30, 100, 2.5
# So many steps give a first forecast.
_FORECAST = 5
# Across so few unknowns, a plane's banded factors cost under 20 steps. Above this contrast,
# allowing for what inclusions may hide costs more.
_NARROW, _STARK = 100, 1e6
Apply = Callable[[np.ndarray, np.ndarray], None]


class Preconditioner:
    """For one operator, which may be singular. `cycle` must have been set up for it.

    Coarse grids tie together parts that do not touch. So good conductors at high contrast are
    deflated (Mandel, 1993), and a slender solid's cycle is enriched (after Jönsthövel et al.,
    2011). If it looks as though a factorisation would cost less than the steps that are left, and
    it fits in memory, that takes over. With no cycle it is there from the start.
    """

    def __init__(self, operator: LinearOperator, cycle: Apply | None = None) -> None:
        self._operator, self._looked, self.exact = operator, False, cycle is None
        self._cycle = cycle or _banded(operator) or _factorised(operator)
        self._deflation: Deflation | None = None
        #: How often it has become so much stronger that CG had better start afresh.
        self.changes = 0
        cut = operator.free.size / max(operator.shape)
        #: What a factorisation costs, in steps.
        self._price = 12 * cut**0.5 + cut**3 / (30 * operator.free.size)
        #: The steps after which CG gives up. It may spend what a factorisation would cost.
        self.most_steps = max(tolerances.MOST_STEPS, int(self._price))
        if cut > _LARGEST_CUT:
            self._price, self.most_steps = math.inf, tolerances.MOST_STEPS

    @property
    def effectivity(self) -> float:
        """By how much a step's gain may understate the error. A stiff inclusion's rigid motions
        show only once all else has converged by about the contrast; a mild one hides nothing."""
        contrast = 1.0 if self.exact else self._operator.contrast
        return contrast * min(1.0, contrast / _HIDING_CONTRAST)

    def __call__(self, residual: np.ndarray, out: np.ndarray) -> None:
        if self._deflation is None:
            self._cycle(residual, out)
        else:
            self._deflation(self._cycle, residual, out)

    def review(self, gains: list[float], target: float) -> None:
        """`gains` are those of one load's steps so far, which must fall to about `target`."""
        steps, operator = len(gains), self._operator
        if self.exact:
            return
        wait = _EARLY if operator.stretch < _STRETCHED else _LATE
        if steps > wait and gains[-1] > _FAR * target and not self._looked:
            self._looked = True
            self._deflation = Deflation.of(operator) if isinstance(operator, LinkOperator) else None
        if steps > _FORECAST and isinstance(self._cycle, Multigrid):
            fall, left = _forecast(gains, steps // 3, target)
            if left > _MANY and 10 * fall < math.log(_SLOW) and self._cycle.enrich():
                self.changes += 1
        if steps % _WINDOW == 0 and steps > _WINDOW:
            # Over a short window, any plateau would forecast that CG never ends.
            _, left = _forecast(gains, max(_WINDOW, steps // 3), target)
            if left and max(left, steps) > self._price:
                self._price = math.inf
                with suppress(RuntimeError):  # a Hessian that vanishes somewhere has no factors
                    self._cycle, self._deflation, self.exact = _factorised(operator), None, True
                    self.changes += 1


def _forecast(gains: list[float], window: int, target: float) -> tuple[float, float]:
    """The fall of the gains' logarithm in a step, over the last two windows; and the steps left."""
    earlier, recent = sum(gains[-2 * window : -window]), sum(gains[-window:])
    if not recent > target > 0:
        return math.inf, 0.0
    fall = math.log(earlier / recent) / window if earlier > recent else 1e-9
    return fall, math.log(recent / window / target) / fall


def factors_pay(operator: LinearOperator) -> bool:
    """From the start."""
    return _is_narrow(operator) and operator.contrast > _STARK


def _is_narrow(operator: LinearOperator) -> bool:
    plain = operator.dim == 2 and not any(operator.periodic)
    return plain and len(operator.free) * min(operator.shape) <= min(_NARROW, _LARGEST_CUT)


def _banded(operator: LinearOperator) -> Apply | None:
    if operator.ties or not _is_narrow(operator):  # ties couple nodes that are two cells apart
        return None
    assembled = operator.in_torch()
    stencil = assembled.stencil() if isinstance(assembled, Links) else assembled
    try:
        solve = banded(stencil.weights[:, :, 0].numpy())
    except np.linalg.LinAlgError:  # it is indefinite, if only by rounding
        return None
    return lambda residual, out: np.copyto(out, solve(residual * operator.free))


def _factorised(operator: LinearOperator) -> Apply:
    free = operator.free
    factors = factorise(operator.matrix()) if free.any() else None

    def apply(residual: np.ndarray, out: np.ndarray) -> None:
        out[...] = 0
        out[free] = factors.solve(residual[free].astype(float)) if factors else 0

    return apply
