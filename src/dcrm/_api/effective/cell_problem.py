"""Homogenisation's cell problem: one unit load, minimised between an upper and a lower bound."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import numpy as np

from dcrm._solvers import tolerances
from dcrm._solvers.certificate import Certificate, Estimator
from dcrm._solvers.conjugate_gradients import ConjugateGradients
from dcrm._solvers.linear import begun, predict
from dcrm._solvers.quadratic import Quadratic, ratio
from dcrm._solvers.set_up import SetUp
from dcrm._solvers.verification import Check
from dcrm._support.aligned import aligned


class CellProblem(Quadratic):
    """The load is a first guess with a unit mean gradient, and u is what is added to it.

    Its energy is doubled, which makes that its `norm`. The least, over the volume, is the effective
    property. Any field's is too high by the square of its error, so taking off the square of the
    error's bound gives a lower bound.
    """

    effectivity = 10.0
    volume: float
    #: The cells that the load strains.
    percolating: np.ndarray
    #: The share of the first energy that rounding may leave in any other.
    resolution = tolerances.FLOW_RESOLUTION
    #: The first guess's energy, which is at most Voigt's bound.
    first: float
    #: The best lower bound so far.
    lower = 0.0
    _slip = 0.0

    def energy(self, u: np.ndarray) -> float:
        raise NotImplementedError

    @property
    def least_error(self) -> float:  # type: ignore[override]
        return tolerances.EXPECTED_GAIN * self.resolution * self.first

    def value(self, u: np.ndarray) -> float:
        self.norm = self.energy(u) if u.any() else self.first
        return self.norm

    def evaluate(self, u: np.ndarray, residual: np.ndarray) -> float:
        self.residual(u, residual)
        return self.value(u)

    def norm_after(self, u: np.ndarray, before: float, gain: float) -> float:
        self.norm = max(0.0, self.norm - gain)
        return self.norm

    @property
    def upper(self) -> float:
        return max(0.0, self.norm) + self._rounding

    @property
    def _rounding(self) -> float:
        share = tolerances.BOUNDS_ROUNDING[self.operator.dtype.type]
        return share * max(0.0, self.norm) + self.resolution * self.first + self._slip

    def relative_errors(self, u: np.ndarray, gained: float, rest: float) -> tuple[float, float]:
        """The root of the bounds' relative gap."""
        # Cells have a side of about 1. A piece that has drifted further loses its strain's digits.
        drift = max(0.0, max(float(u.max()), -float(u.min())) - sum(u.shape))
        self._slip = 2 * np.finfo(float).eps * drift * math.sqrt(abs(self.norm) * self.volume)
        self.lower = max(self.lower, self.norm - rest - self._rounding)
        error = math.sqrt(ratio(self.upper - self.lower, self.lower))
        return error, error

    def product(self, u: np.ndarray, other: Self, v: np.ndarray) -> float:
        """The energy's bilinear form, between this field and another load's."""
        raise NotImplementedError

    def mean_response(self, u: np.ndarray) -> np.ndarray:
        """In a box, the mean flux or stress across the load: a value for each load of a tensor."""
        raise NotImplementedError

    def estimator(self) -> Estimator | None:
        """None where no bound can be proved."""
        raise NotImplementedError

    def fields(self, u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The whole field and its flux at the cells' centres, each (components, *cells)."""
        raise NotImplementedError


@dataclass
class Minimum:
    u: np.ndarray
    value: float
    lower: float | None
    upper: float
    iterations: int
    #: Whether the tolerance was.
    met: bool
    fault: str | None = None


def minimise(
    problem: CellProblem, set_up: SetUp, tolerance: float | None, report: Callable[[float], None]
) -> Minimum:
    """Predict, and refine until upper - lower <= tolerance lower. `report` hears the share."""
    operator, estimator = problem.operator, set_up.estimator
    u = aligned(operator.free.shape, operator.dtype, zero=True)
    cg, first = begun(problem, u), problem.first
    predict(problem, set_up, cg, None, first, predicts=first > 0, refines=bool(tolerance))
    if tolerance and first and cg.residual.any():
        check, estimator, met = _refine(problem, set_up, cg, tolerance, report)
    else:
        check, met = Check(problem, u, operator.work), True
        if estimator and (rest := estimator(operator.work)) < math.inf:
            problem.relative_errors(u, 0.0, rest * tolerances.BOUND_SAFETY)
    value, floor = max(0.0, check.energy), problem.resolution * first
    check.judge(
        first, max(tolerance * value, floor) if tolerance and met else math.inf, cg.direction
    )
    fault = check.fault or ("its energy is below zero" if check.energy < -floor else None)
    lower = problem.lower / problem.volume if estimator else None
    upper = problem.upper / problem.volume
    return Minimum(u, value / problem.volume, lower, upper, len(cg.gains), met and not fault, fault)


def _refine(
    problem: CellProblem,
    set_up: SetUp,
    cg: ConjugateGradients,
    tolerance: float,
    report: Callable[[float], None],
) -> tuple[Check, Estimator | None, bool]:
    """Where there is no bound, the recomputed energy must be the one that CG's gains promise."""
    estimator, floor, exact = (
        set_up.estimator,
        problem.resolution * problem.first,
        cg.u.dtype == float,
    )
    for _ in range(tolerances.PATIENCE if exact else tolerances.PATIENCE_IN_FLOAT32):
        given = cg, problem, set_up.precondition, estimator, math.sqrt(tolerance)
        result = Certificate(*given, sharp=False, report=report)
        promised, estimator = problem.norm, result.estimator
        check = (estimator and result.check) or Check(problem, cg.u, cg.operator.work)
        if estimator:
            return check, estimator, result.error**2 <= tolerance
        ended = cg.exhausted or len(cg.gains) >= tolerances.MOST_STEPS
        allowed = max(tolerance * promised, problem.least_error)
        # Where float32 is exhausted, float64 may go further. A mechanism has no stiffness.
        met = exact and cg.exhausted if ended else abs(problem.norm - promised) <= allowed / 4
        met = (met and tolerance * problem.norm >= floor / 10) or problem.norm < floor
        if met or ended:
            break
        problem.residual(cg.u, cg.residual)  # the updated one drifts, above all in float32
    return check, None, met
