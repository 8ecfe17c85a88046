"""Statistics of a family's quantities, from the surrogate and a few true solves."""

from collections.abc import Callable

import numpy as np
from scipy import stats

from dcrm._support.errors import InputError

#: From points in the unit cube, (N, parameters), to the surrogate's quantities, (N, numbers).
Function = Callable[[np.ndarray], np.ndarray]
LEVELS = (0.01, 0.05, 0.25, 0.5, 0.75, 0.95, 0.99)
# So many scrambled Sobol sequences, of so many points. Their scatter gives their mean's error.
_SEQUENCES, _POINTS = 8, 2**13
_BINS = 40


def population(function: Function, count: int, rng: np.random.Generator) -> np.ndarray:
    """[sequence, point, number]"""
    sequences = (stats.qmc.Sobol(count, rng=rng).random(_POINTS) for _ in range(_SEQUENCES))
    return np.stack([function(points) for points in sequences])


def corrected_mean(
    many: np.ndarray, answers: np.ndarray, truths: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The mean, and half its 95% interval, with the surrogate as a control variate.

    `many` is its `population`, and `answers` are its own at the solves that gave `truths`. The
    weight comes by regression, so that a useless surrogate leaves the solves' own mean.
    """
    count, means = len(truths), many.mean(1)
    x, y, shift = (
        answers - answers.mean(0),
        truths - truths.mean(0),
        means.mean(0) - answers.mean(0),
    )
    squares = (x * x).sum(0)
    squares = np.where(squares > 0, squares, np.inf)
    weight = (x * y).sum(0) / squares
    scatter = ((y - weight * x) ** 2).sum(0) / (count - 2)
    variance = scatter * (1 / count + shift**2 / squares)
    variance += weight**2 * means.var(0, ddof=1) / len(means)
    return truths.mean(0) + weight * shift, stats.t.ppf(0.975, count - 2) * variance**0.5


def uncorrected_mean(many: np.ndarray, misses: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Its interval is wide enough for the bias that the test solves' `misses` show or allow."""
    means, count = many.mean(1), len(misses)
    if count < 2:
        raise InputError(
            "This surrogate had one test solve, too few for an interval. Give the family."
        )
    variance = misses.var(0, ddof=1) / count + means.var(0, ddof=1) / len(means)
    return means.mean(0), abs(misses.mean(0)) + stats.t.ppf(0.975, count - 1) * variance**0.5


def sobol_indices(function: Function, count: int, rng: np.random.Generator) -> np.ndarray:
    """[first order or total, parameter, number]"""
    indices = stats.sobol_indices(
        func=lambda points: np.tile(function(points.T).T, (2, 1)),  # SciPy fails on one number
        n=_POINTS,
        dists=[stats.uniform()] * count,
        rng=rng,
    )
    both = np.reshape([indices.first_order, indices.total_order], (2, 2, -1, count))
    return both[:, 0].transpose(0, 2, 1)


def histogram(values: np.ndarray) -> dict[str, list[float]]:
    low, high = np.quantile(values, [0.001, 0.999])
    margin = 1e-9 * max(abs(low), abs(high)) or 1e-300
    counts, edges = np.histogram(values, _BINS, (low - margin, high + margin))
    return {"counts": counts.tolist(), "ends": edges[[0, -1]].tolist()}
