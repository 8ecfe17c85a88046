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
    #: None if the values do not settle, and the grids are too few or too alike to say more.
    converges: bool | None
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
    finest = float(values[-1])
    if np.ptp(values[-3:]) <= nature.noise:
        return Limit(finest, float(np.ptp(values[-3:])), True)
    # The trend is read from the last two halvings of the cells, or as much of them as there is.
    first = min(_nearest(factors, factors[-1] / 4), len(factors) - 3)
    factors, values = factors[first:], values[first:]
    middle = 1 + _nearest(factors[1:-1], math.sqrt(factors[0] * factors[-1]))
    order, misfit = _power_law(factors, values, middle)
    change, size = float(np.ptp(values[middle:])), max(np.abs(values).max(), _SMALL * nature.scale)
    # These are relative changes for each halving of the cells.
    early, late, overall = (
        np.ptp(values[some]) / np.ptp(np.log2(factors[some])) / size
        for some in (slice(middle + 1), slice(middle, None), slice(None))
    )
    is_wide = factors[-1] / factors[0] > _WIDE
    unsettled = Limit(finest, math.inf, False if is_wide else None, doubtful=True)

    # A singular peak scatters so widely that a few of its values may seem to level off.
    rises = np.abs(values[1:]).mean() > abs(values[0])
    if nature.is_stress and rises and max(late, overall) > _GROWTH:
        return unsettled
    if order >= _LEAST_ORDER and misfit <= _MISFIT * change:
        limit = _with_order(factors[-1] / factors[middle], values, middle, order, misfit)
        return limit._replace(doubtful=late > _SCATTER and (nature.is_stress or order < 1))
    # The slightest ripple in a spline's surface makes a stress creep too.
    is_ripple = nature.is_stress and late < _SCATTER
    if order < _LEAST_ORDER and misfit <= _EXACT * change and not is_ripple:
        # Any three values lie on some power law, so they cannot tell a slow growth from scatter.
        return unsettled._replace(converges=False if len(values) > 3 else None, order=order)
    slows = late < 2**-_LEAST_ORDER * early
    # Over grids that are much alike, scatter hides whether the change slows.
    is_mild = (slows and late < _GROWTH) or (not is_wide and overall < 2 * _GROWTH)
    if late < _SCATTER or is_mild:
        return _without_order(factors, values, change)._replace(doubtful=late > _SCATTER)
    return unsettled


def _with_order(
    ratio: float, values: np.ndarray, middle: int, order: float, misfit: float
) -> Limit:
    """Return the limit of a power law. The last grid is `ratio` times finer than the middle one."""
    change = float(values[-1] - values[middle])
    step = change / (ratio ** min(order, _HIGHEST_ORDER) - 1)
    if order <= SAFETY * _HIGHEST_ORDER and len(values) > 3:
        slack = (SAFETY - 1) * abs(step)
    else:  # the order may be luck, and the error that is left of first order
        slack = max(abs(step), abs(change) / (ratio - 1))
    return Limit(values[-1] + step, slack + misfit, True, order)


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
