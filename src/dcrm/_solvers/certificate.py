"""One prediction's error: bounded or estimated, and refined until it is small.

docs/error-bound.md derives the method.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from dcrm._kernels import vectors
from dcrm._solvers.iterative import MAX_ITERATIONS, Iteration
from dcrm._solvers.preconditioner import Preconditioner

#: From a residual, which it may overwrite, to no less than the error's squared energy norm.
Estimator = Callable[[np.ndarray], float]
# The most by which a bound may exceed the true error, and by which it does where time is no object.
_SLACK, _TIGHT_SLACK = 2.9, 1.5
# Covers rounding in the sums, where the bound would otherwise equal the error exactly.
_SAFETY = 1 + 1e-8
_ROUNDING = 1e-13
_SHARPENING_ITERATIONS = 300


@dataclass(frozen=True)
class Certificate:
    solution: np.ndarray
    #: Relative to the solution, in the energy norm.
    error: float
    iterations: int


def certify(
    cg: Iteration,
    load: np.ndarray,
    precondition: Preconditioner,
    estimator: Estimator | None,
    tolerance: float | None,
) -> Certificate:
    """Of the first iterate that meets the tolerance. With no estimator, the error is an estimate.

    CG runs ahead of that iterate. What it gains is a part of the squared error that is known
    exactly, so the estimator, which is loose, has only the small rest to bound.
    """
    operator, gains = cg.operator, cg.gains
    kept, steps, norm = cg.u.copy(), 0, math.sqrt(max(0.0, operator.norm_squared(cg.u)))
    slack = _SLACK if tolerance else _TIGHT_SLACK
    gained, looseness, error, stalls, floor = 0.0, 3.0, math.inf, 0, math.inf
    while len(gains) < (MAX_ITERATIONS if tolerance else _SHARPENING_ITERATIONS):
        gain = cg.step(precondition)
        gained += gain
        if gain > 1e-3 * norm**2:  # then the prediction's norm was no guide to the solution's
            norm = math.sqrt(max(0.0, operator.norm_squared(cg.u)))
        allowed = (tolerance * norm) ** 2 if tolerance else math.inf
        room = min((slack**2 - 1) * gained, allowed - gained)
        precondition.review(gains, (allowed if tolerance else gained) / 100)
        spent = not gain > (_ROUNDING * norm) ** 2 / 1e4
        if gained > 0.7 * allowed and not spent:
            kept[...], steps, gained = cg.u, len(gains), 0.0
        elif estimator is None:
            rest = sum(gains[-1 - (len(gains) - steps) // 3 :])
            if spent or (rest < gained / 4 and rest <= room):
                return Certificate(kept, _ratio(math.sqrt(gained + rest), norm), steps)
        elif spent or looseness * gain <= room:
            error, least, rest = _bound(cg, load, kept, estimator)
            stalls, floor = (stalls + 1 if rest > floor / 2 else 0), min(floor, rest)
            sharp = error <= slack * least or rest <= (_ROUNDING * norm) ** 2
            if (sharp and error <= (tolerance or math.inf)) or spent or stalls > 5:
                return Certificate(kept, error, steps)
            looseness = max(looseness, rest / gain / 2)
    error = (
        _ratio(math.sqrt(2 * gained), norm)
        if estimator is None
        else _bound(cg, load, kept, estimator)[0]
    )
    return Certificate(kept, error, steps)


def _bound(
    cg: Iteration, load: np.ndarray, kept: np.ndarray, estimator: Estimator
) -> tuple[float, float, float]:
    """The most and the least that `kept`'s relative error can be, and the estimator's value."""
    operator, residual, change = cg.operator, cg.operator.work, cg.u - kept
    operator.defect(load, cg.u, residual)
    gained = operator.norm_squared(change) + 2 * vectors.dot(residual, change)
    rest, norm = estimator(residual) * _SAFETY, math.sqrt(max(0.0, operator.norm_squared(cg.u)))
    most = _ratio(math.sqrt(max(0.0, gained + rest)) * _SAFETY, norm - math.sqrt(rest))
    return most, _ratio(math.sqrt(max(0.0, gained)), norm + math.sqrt(rest)), rest


def _ratio(error: float, norm: float) -> float:
    return 0.0 if error == 0 else error / norm if norm > 0 else math.inf
