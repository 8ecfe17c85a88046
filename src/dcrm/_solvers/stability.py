"""Leading Newton's method from an unstable equilibrium, as past a buckling load, to a minimum."""

import math
from collections.abc import Callable
from typing import Literal

import numpy as np

from dcrm._solvers import tolerances
from dcrm._solvers.newton_krylov import Fork, NewtonKrylov

#: "buckled" is a stable minimum that was reached by leaving a saddle point.
Stability = Literal["stable", "buckled", "unstable"]
#: Runs Newton's method from the given field, and returns it; or None if it does not converge.
Minimise = Callable[[np.ndarray], NewtonKrylov | None]


def stabilised(
    newton: NewtonKrylov, minimise: Minimise, start: np.ndarray | None
) -> tuple[NewtonKrylov, Stability]:
    """Return Newton's method at a minimum below the equilibrium that `newton` has reached.

    At a saddle point, the energy is minimised on both sides along a direction of negative
    curvature, and one side is kept. If neither converges, the saddle point is returned as
    "unstable". `start` is where a step of a load path began.
    """
    found: Stability = "stable"
    if newton.fork and newton.buckles and not newton.vanishes:
        newton, found = _either_side_of(newton.fork, newton, minimise, start)
    is_sharp = newton.vanishes or newton.error <= tolerances.STABILITY
    for _ in range(tolerances.SADDLES):
        if not newton.is_unstable():
            return newton, found
        if not is_sharp:  # a loose solve's error could outweigh all that buckling gains
            newton, is_sharp = minimise(newton.u) or newton, True
            continue
        points = [_lowest_along(newton, sign * newton.unstable_mode) for sign in (1, -1)]
        if all(point is None for point in points):  # as along a turn that costs nothing
            return newton, found
        sides = [side for point in points if point is not None and (side := minimise(point))]
        if not sides:
            break
        chosen = _chosen(sides[0], sides[-1], start)
        if not chosen.energy < newton.energy - _resolution(newton):  # the fall was rounding
            return newton, found
        newton, found = chosen, "buckled"
    return newton, "unstable"


def _either_side_of(
    fork: Fork, newton: NewtonKrylov, minimise: Minimise, start: np.ndarray | None
) -> tuple[NewtonKrylov, Stability]:
    """Return `newton`'s minimum or the one on the other side of the fork, as `_chosen` decides.

    Newton's method can slide off a saddle point unaided. The errors of its inexact steps then
    choose the side, and may outweigh a small load that should have done so.
    """
    taken = newton.u - fork.u
    shares = tolerances.MIRRORED / 2.0 ** np.arange(tolerances.DOUBLINGS)
    finite = (s for s in shares if math.isfinite(newton.energy_after(-(1 + s) * taken)))
    if not (other := minimise(fork.u - next(finite, 0.0) * taken)):
        return newton, "stable"
    if newton.error > tolerances.STABILITY:
        newton = minimise(newton.u) or newton
    if np.linalg.norm(newton.u - other.u) < tolerances.DISTINCT * np.linalg.norm(taken):
        return newton, "stable"  # both sides lead to one minimum
    return _chosen(newton, other, start), "buckled"


def _chosen(one: NewtonKrylov, other: NewtonKrylov, start: np.ndarray | None) -> NewtonKrylov:
    """Return one of two minima, by the first of these rules that tells them apart.

    They are: the nearer to the `start` of a load step, the lower, and the one that lies further
    along the positive axes.
    """
    apart = one.u - other.u
    if start is not None:
        lead = np.vdot(start - (one.u + other.u) / 2, apart)
        if abs(lead) > tolerances.DISTINCT * np.vdot(apart, apart):
            return one if lead > 0 else other
    if abs(one.energy - other.energy) > _resolution(one) + _resolution(other):
        return one if one.energy < other.energy else other
    # The weights of this sum vary along each axis, so that no symmetry of the shapes cancels it.
    for rate, count in enumerate(apart.shape, 1):
        apart = np.tensordot(np.exp(-math.sqrt(rate) * np.linspace(0, 1, count)), apart, 1)
    return one if apart >= 0 else other


def _resolution(newton: NewtonKrylov) -> float:
    """Return the change of energy that the solve's error and rounding could account for."""
    by_error = (tolerances.CLAIM_FACTOR * min(newton.error, 1.0)) ** 2 * newton.norm
    return by_error + tolerances.FLAT * max(abs(newton.energy), newton.norm)


def _lowest_along(newton: NewtonKrylov, direction: np.ndarray) -> np.ndarray | None:
    """Return about the lowest point along a direction whose curvature is -1.

    The step starts where that curvature promises a fall that can be resolved, and is doubled while
    the energy falls. Returns None if the energy does not fall by more than its resolution.
    """
    resolution = _resolution(newton)
    size = max(newton.functional.system.grid.size)
    length = 2 * math.sqrt(resolution) or tolerances.FIRST_ESCAPE * size / np.abs(direction).max()
    lowest, best = newton.energy, 0.0
    for _ in range(tolerances.DOUBLINGS):
        energy = newton.energy_after(length * direction)
        if not energy <= lowest + resolution:
            break
        if energy < lowest:
            lowest, best = energy, length
        length *= 2
    return newton.u + best * direction if lowest < newton.energy - resolution else None
