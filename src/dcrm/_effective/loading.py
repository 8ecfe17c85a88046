"""One unit load on a material, and its minimisation between an upper and a lower bound."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import numpy as np

from dcrm._core.pieces import Pieces
from dcrm._kernels.memory import aligned
from dcrm._solvers.certificate import Estimator
from dcrm._solvers.cycles import Multigrid
from dcrm._solvers.iterative import MAX_ITERATIONS, Iteration
from dcrm._solvers.operators import Operator
from dcrm._solvers.preconditioner import Preconditioner


class Loading:
    """The load is a first guess with a unit mean gradient, and u is what is added to it.

    Energies are doubled and per unit volume, so that the least is the effective property.
    """

    operator: Operator
    volume: float
    #: The cells that the load strains.
    carrying: np.ndarray
    #: What the bounds' gap is first taken to be, over the last step's gain.
    looseness = 10.0

    def residual(self, u: np.ndarray, out: np.ndarray) -> None:
        """In the type of `out`."""
        raise NotImplementedError

    def energy(self, u: np.ndarray) -> float:
        return self.product(u, self, u)

    def first_energy(self, zero: np.ndarray) -> float:
        return self.energy(zero)

    def product(self, u: np.ndarray, other: Self, v: np.ndarray) -> float:
        """The energy's bilinear form, between this field and another load's."""
        raise NotImplementedError

    def preconditioner(self, network: Multigrid | None) -> Preconditioner:
        return Preconditioner(self.operator, network)

    def estimator(self) -> Estimator | None:
        """None where no bound can be proved."""
        raise NotImplementedError

    def fields(self, u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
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
        return pieces.cells_of(stretched.reshape(len(stretched), -1).any(1))
    return pieces.cells_of(touching(pieces, axis, 0) & touching(pieces, axis, -1))


def touching(pieces: Pieces, axis: int, end: int) -> np.ndarray:
    """Which pieces touch a face."""
    found = np.zeros(pieces.count + 1, dtype=bool)
    found[pieces.owners[np.moveaxis(pieces.parts, axis, 0)[end]]] = True
    found[0] = False
    return found


@dataclass(frozen=True)
class Minimum:
    u: np.ndarray
    value: float
    lower: float | None
    upper: float
    iterations: int

    def meets(self, tolerance: float) -> bool:
        return self.lower is not None and self.upper - self.lower <= tolerance * self.lower


def minimise(
    loading: Loading,
    network: Multigrid | None,
    tolerance: float | None,
    report: Callable[[float], None],
) -> Minimum:
    """Predict, and refine until the bounds meet the tolerance. `report` is told the share done.

    Any field's energy is an upper bound, too high by the square of its error, so taking off the
    square of the error's bound gives a lower one. With no such bound, CG's recent gains stand in.
    """
    operator, estimator = loading.operator, loading.estimator()
    # The bounds are moved apart by this share, to cover rounding in the operator and the sums.
    rounding = 1e-12 if operator.dtype == np.float64 else 1e-6
    cg = Iteration(
        operator, *(aligned(operator.free.shape, operator.dtype, zero=True) for _ in range(2))
    )
    gains, first = cg.gains, loading.first_energy(cg.u)

    def assess(known: float | None) -> Minimum:
        value, lower = loading.energy(cg.u), None
        if estimator is not None:
            loading.residual(cg.u, operator.work)
            gap = estimator(operator.work) * (1 + 1e-8) / loading.volume
            lower = max((value - gap) * (1 - rounding), known or 0.0)
        return Minimum(cg.u, value, lower, value * (1 + rounding), len(gains))

    loading.residual(cg.u, cg.residual)
    if not first or not cg.residual.any():
        return assess(None)
    if network is not None:
        network.set_up(operator)
        cg.predict(network)
        if not (predicted := loading.energy(cg.u)) <= 1.001 * first:  # it may even be NaN
            return minimise(loading, None, tolerance, report)
        first = predicted
    if tolerance is None:
        return assess(None)

    precondition, lower, stalls = loading.preconditioner(network), None, 0
    looseness = loading.looseness  # a bound is computed only once it may do
    while len(gains) < MAX_ITERATIONS and stalls < 3:
        gain = cg.step(precondition)
        allowed = tolerance * max(
            first * loading.volume - sum(gains), 1e-12 * first * loading.volume
        )
        left = looseness * gain if estimator else 10 * sum(gains[-max(4, len(gains) // 4) :])
        if left > allowed:
            precondition.review(gains, allowed / 100)
            report(1 - math.log(left / allowed) / math.log(2 * max(left, 10 * gains[0]) / allowed))
            continue
        best = assess(lower)
        if best.lower is None or best.meets(tolerance) or not gain:
            return best
        stalls = stalls + 1 if best.lower == lower and lower else 0
        lower, looseness = best.lower, (best.value - best.lower) * loading.volume / gain / 2
        loading.residual(cg.u, cg.residual)  # the updated one drifts, above all in float32
    return assess(lower)
