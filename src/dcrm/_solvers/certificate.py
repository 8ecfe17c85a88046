"""CG's stopping rule for an answer: its error, bounded or estimated, must meet a tolerance.

docs/error-bound.md derives the method.
"""

import math
from collections.abc import Callable

import numpy as np

from dcrm._solvers import tolerances
from dcrm._solvers.conjugate_gradients import ConjugateGradients
from dcrm._solvers.preconditioner import Preconditioner
from dcrm._solvers.quadratic import Quadratic, ratio
from dcrm._solvers.verification import Check
from dcrm._support import vectors

#: From a residual, which it may overwrite, to no less than the error's squared energy norm; or to
#: infinity, if it has failed.
Estimator = Callable[[np.ndarray], float]


class Certificate:
    """The first iterate, `solution`, that meets the tolerance, and its relative `error`.

    If the error is to be `sharp`, CG runs ahead of that iterate. What CG has gained since, G, is a
    part of the squared error that is known exactly, so the estimator, which is loose, has only the
    small rest R to bound. CG stops once

        error = sqrt(G + R) / |u| <= tolerance  and  sqrt(G + R) <= slack sqrt(G).

    Otherwise it is the latest iterate, and G is zero. With no estimator, or once that has failed, R
    is estimated from the gains. `energy` must last have been evaluated where CG starts.

    For a time step, `moved` is the squared norm of the change so far, and the tolerance is
    tightened so that it holds for the change too. `report` is told the share done.
    """

    def __init__(
        self,
        cg: ConjugateGradients,
        energy: Quadratic,
        precondition: Preconditioner,
        estimator: Estimator | None,
        tolerance: float | None,
        *,
        sharp: bool = True,
        moved: float = math.inf,
        report: Callable[[float], None] | None = None,
    ) -> None:
        self._energy, self.estimator, self._asked, self._tolerance = (
            energy,
            estimator,
            tolerance,
            tolerance,
        )
        self._sharp, self._moved, self._report = sharp, moved, report
        self.solution, self.iterations = cg.u.copy() if sharp else cg.u, 0
        self._norm, self._effectivity = abs(energy.norm), energy.effectivity
        self._slack = tolerances.SLACK if tolerance else tolerances.TIGHT_SLACK
        self._stalls, self._least_rest = 0, math.inf
        self._reserve: tuple[np.ndarray, int, float] | None = None
        #: Of CG's last iterate, if the estimator has just been given it.
        self.check: Check | None = None
        limit = None if tolerance else tolerances.SHARPENING_STEPS
        if not cg.run(precondition, self._rule, limit):
            left = 2 * sum(cg.gains[self.iterations :]) + cg.rest() if sharp else math.inf
            self.error = ratio(math.sqrt(left), math.sqrt(self._norm))
            if self.estimator:
                self._certify(cg, self.estimator)
        if self._reserve and tolerance and self.error > tolerance:
            self.solution, self.iterations, self.error = self._reserve

    def _rule(self, cg: ConjugateGradients) -> float | None:
        gain, since, self.check = cg.gains[-1], cg.gains[self.iterations :], None
        self._norm = norm = self._energy.norm_after(cg.u, self._norm, gain)
        if norm < self._energy.nothing:  # no relative error is defined
            self._move_to(cg)
            self.error = math.inf
            return None
        allowed, gained = self._allowed(cg), sum(since)
        noise = (tolerances.ROUNDING**2 * norm) / tolerances.WIDEST_MARGIN
        spent = cg.exhausted or gain <= noise
        room = min((self._slack**2 - 1) * gained, allowed - gained)
        if not self._sharp:
            self._move_to(cg)
            gained, room = 0.0, allowed
        elif gained > tolerances.KNOWN_SHARE * allowed and (gain or not spent):
            self._move_to(cg)
            if not spent:
                return tolerances.EXPECTED_GAIN * allowed
            since, gained = [], min(sum(cg.gains[-2:]), allowed / 4)
        # A bound is dear, so it waits until it may be met.
        left = self._effectivity * gain
        if self.estimator and (spent or left <= room) and self._is_final(cg, self.estimator, spent):
            return None
        if not self.estimator:
            rest, left = self._estimate(cg, since, gained, spent)
            if spent or left <= room:
                hidden = cg.operator.rounding(cg.u) if self._sharp else 0.0  # as a bound has it
                self.error = ratio(math.sqrt(gained + rest) + hidden, math.sqrt(norm))
                return None
        if self._report and left > allowed > 0:
            start = max(1.0, cg.gains[0] / allowed)
            self._report(1 - math.log(min(left / allowed, 9 * start)) / math.log(20 * start))
        return tolerances.EXPECTED_GAIN * (allowed if self._asked else gained)

    def _allowed(self, cg: ConjugateGradients) -> float:
        """The squared error."""
        if not self._asked:
            return math.inf
        share = min(1.0, ratio(math.sqrt(self._moved + sum(cg.gains)), math.sqrt(self._norm)))
        self._tolerance = max(share * self._asked, min(self._asked, tolerances.SMALLEST))
        return max(self._tolerance**2 * self._norm, self._energy.least_error)

    def _move_to(self, cg: ConjugateGradients) -> None:
        self.iterations = len(cg.gains)
        if self._sharp:
            self.solution[...] = cg.u

    def _estimate(
        self, cg: ConjugateGradients, since: list[float], gained: float, spent: bool
    ) -> tuple[float, float]:
        """R; and what must fit in the tolerance, which allows for what CG may not have seen."""
        if not self._sharp:
            return (rest := cg.rest(2)), max(rest, cg.margin(tolerances.PROPERTY_MARGIN))
        rest = cg.gains[-1] if spent and cg.gains[-1] else sum(cg.gains[-1 - len(since) // 3 :])
        left = max(rest, cg.hidden, cg.margin(tolerances.FIELD_MARGIN))
        return rest, left if rest < gained / 4 else math.inf

    def _is_final(self, cg: ConjugateGradients, estimator: Estimator, spent: bool) -> bool:
        """Whether the bound is good enough, or will get no better."""
        done, rest = self._certify(cg, estimator)
        if self.estimator is None:
            return False
        self._stalls = (
            self._stalls + 1 if rest > self._least_rest / (2 if self._sharp else 1) else 0
        )
        patience = tolerances.PATIENCE if cg.u.dtype == float else tolerances.PATIENCE_IN_FLOAT32
        if self.error <= (self._tolerance or math.inf):
            patience = tolerances.PATIENCE_FOR_SHARPNESS
        if done or spent or self._stalls > patience:
            return True
        self._least_rest = min(self._least_rest, rest)
        self._effectivity = max(self._effectivity if self._sharp else 0, rest / cg.gains[-1] / 2)
        if not self._sharp:  # the updated residual drifts, above all in float32
            self._energy.residual(cg.u, cg.residual)
        return False

    def _certify(self, cg: ConjugateGradients, estimator: Estimator) -> tuple[bool, float]:
        """Sets `error`. Gives whether that is sharp and small enough, and the estimator's value."""
        energy, residual, gained = self._energy, cg.operator.work, 0.0
        if self._sharp:
            gained = cg.operator.norm_squared(change := cg.u - self.solution)
        self.check = Check(energy, cg.u, residual)
        if self._sharp:
            gained += 2 * vectors.dot(residual, change)
        if (rest := estimator(residual) * tolerances.BOUND_SAFETY) == math.inf:
            self.estimator = None
            return False, rest
        self.error, latest = energy.relative_errors(cg.u, gained, rest)
        norm = math.sqrt(max(0.0, energy.norm))
        least = ratio(math.sqrt(max(0.0, gained)), norm + math.sqrt(rest))
        sharp = self.error <= self._slack * least or rest <= tolerances.ROUNDING**2 * self._norm
        done = (sharp or not self._sharp) and self.error <= (self._tolerance or math.inf)
        if not done and self._asked and latest <= self._asked < tolerances.DELICATE and self._sharp:
            self._reserve = cg.u.copy(), len(cg.gains), latest
        return done, rest
