"""From a number's values on several grids to its limit, by Richardson extrapolation.

The error is a grid convergence index (Roache, 1994): the distance to the extrapolated value, with
a factor of safety. Cut cells add a scatter that follows no power of the spacing, so that is
measured too, and added.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq

#: Roache's factors of safety, where an order has been observed and where none has.
SAFETY, BLIND_SAFETY = 1.25, 3.0
# Multilinear cells are of second order at best. Below the least order, the value is not taken to
# converge: a logarithmic singularity has order zero, and any other a negative one.
_HIGHEST_ORDER, _LEAST_ORDER = 2.0, 0.4
# The change over the last halving of the cells, as a share of the value. Under the first it may be
# the scatter of cut cells, and over the second it is as large as a singular peak's.
_SCATTER, _GROWTH = 0.03, 0.08
# Values follow a power law if none is further from it than this share of their last change.
_MISFIT = 0.1
# A weak singularity at a node follows one this closely, which scatter seldom does.
_EXACT = 0.02
# Grids whose cells differ by more than this factor show a trend that scatter cannot hide.
_WIDE = 2.5
# A value under this share of its field's largest is near zero, and its changes are not compared
# with itself.
_SMALL = 0.1


class Nature(NamedTuple):
    """What is known of a number beside its values."""

    #: The change that the solver's own error can cause.
    noise: float
    #: How large the number could be, going by the largest values of the fields that it reads.
    scale: float
    #: Whether it reads a stress, a flux or another derivative, and so may be a singular peak.
    is_stress: bool


class Limit(NamedTuple):
    """Where a number goes as the cells shrink."""

    refined: float
    #: How far `refined` may be from the true limit.
    uncertainty: float
    converges: bool
    #: The observed order of convergence, or NaN if the values follow no power law.
    order: float = math.nan
    #: Whether still finer grids could well change `converges`.
    doubtful: bool = False

    def error_of(self, value: float) -> float:
        """Return the estimated error of a value on one of the grids."""
        return SAFETY * abs(value - self.refined) + self.uncertainty


def limit_of(factors: np.ndarray, values: np.ndarray, nature: Nature) -> Limit:
    """Return the limit of the values on three or more grids.

    `factors` tells how many times finer than the given grid each is, in rising order.
    """
    noise, scale, is_stress = nature
    finest = float(values[-1])
    if np.ptp(values[-3:]) <= noise:
        return Limit(finest, float(np.ptp(values[-3:])), True)
    # The trend is read from the last two halvings of the cells, or as much of them as there is.
    first = min(_nearest(factors, factors[-1] / 4), len(factors) - 3)
    factors, values = factors[first:], values[first:]
    middle = 1 + _nearest(factors[1:-1], math.sqrt(factors[0] * factors[-1]))
    ratio = factors[-1] / factors[middle]
    order, misfit = _power_law(factors, values, middle)
    change = float(np.ptp(values[middle:]))
    size = max(np.abs(values).max(), _SMALL * scale)
    growth = change / math.log2(ratio) / size
    mean_growth = np.ptp(values) / math.log2(factors[-1] / factors[0]) / size
    is_regular, falls = misfit <= _MISFIT * change, order >= _LEAST_ORDER
    # A singular peak scatters so widely that a few of its values may seem to level off.
    rises = is_stress and max(growth, mean_growth) > _GROWTH
    if rises and np.abs(values[1:]).mean() > abs(values[0]):
        return Limit(finest, math.inf, False, doubtful=True)

    if is_regular and falls:
        used = min(order, _HIGHEST_ORDER)
        step = (finest - values[middle]) / (ratio**used - 1)
        # An order that is too high, or that no fourth value confirms, may be luck. The error that
        # is left may then be of first order.
        is_confirmed = order <= SAFETY * _HIGHEST_ORDER and len(values) > 3
        slack = (SAFETY - 1) * abs(step) if is_confirmed else max(abs(step), change / (ratio - 1))
        doubtful = growth > _SCATTER and (is_stress or order < 1)
        return Limit(finest + step, slack + misfit, True, order, doubtful)
    # Three values always lie on some power law, so they cannot tell a slow growth from scatter.
    creeps = len(values) > 3 and misfit <= _EXACT * change and not falls
    is_scatter = growth < _SCATTER and not creeps
    shrinks = change < 2**-_LEAST_ORDER * np.ptp(values[: middle + 1]) and growth < _GROWTH
    if is_scatter or (shrinks and not creeps):
        return _without_order(factors, values, change)._replace(doubtful=growth > _SCATTER)
    return Limit(finest, math.inf, False, order if is_regular else math.nan, doubtful=True)


def _without_order(factors: np.ndarray, values: np.ndarray, change: float) -> Limit:
    """Return the limit of values that settle, though by no power law. `change` is their last.

    What is left is at worst of first order. If they move one way, it is at best of the highest.
    """
    span, steps = factors[-1] / factors[0], np.diff(values)
    is_monotonic = (steps >= 0).all() or (steps <= 0).all()
    least = steps.sum() / (span**_HIGHEST_ORDER - 1) if is_monotonic else 0.0
    safety = SAFETY if is_monotonic or span > _WIDE else BLIND_SAFETY
    return Limit(values[-1] + least, safety * max(change, np.ptp(values) / (span - 1)), True)


def _nearest(factors: np.ndarray, target: float) -> int:
    return int(np.abs(np.log(factors / target)).argmin())


def _power_law(factors: np.ndarray, values: np.ndarray, middle: int) -> tuple[float, float]:
    """Fit a + b h^p to the first, middle and last values. Return p, and the largest miss of others.

    If those three do not move one way, the order is NaN and the miss infinite.
    """
    logs = np.log(factors / factors[0])

    def shares(order: float) -> np.ndarray:
        """Return the share of the whole change that each grid would have reached."""
        return np.expm1(-order * logs) / np.expm1(-order * logs[-1]) if order else logs / logs[-1]

    whole = values[-1] - values[0]
    reached = (values[middle] - values[0]) / whole if whole else math.inf
    if not shares(-8)[middle] < reached < shares(8)[middle]:
        return math.nan, math.inf
    order = brentq(lambda order: shares(order)[middle] - reached, -8, 8)
    return order, float(np.abs(values[0] + whole * shares(order) - values).max())
