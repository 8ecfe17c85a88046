"""One sample's energy, where that is quadratic."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from dcrm._grid.operators import LinearOperator
from dcrm._solvers import tolerances
from dcrm._support import vectors


class Quadratic:
    """u . A u / 2 - load . u, plus a constant, for a field from which `level` was taken off.

    The operator's ground is the sum of the `springs`, each a stiffness and a value at rest; left
    out, they rest at zero. `applied` is the load without their pull.

    `norm` is what errors are relative to, squared, at the point last evaluated. It is u . A u, but
    that a spring's stretch counts from its rest, from `level` or from zero, whichever is nearest.
    So neither the choice of a zero nor a distant ambient value makes an error look small.

    Nor does free expansion, or an offset under a law's term in u. From u and u . A u, `strained`
    gives the squared norm without them. That is the norm if it is less, down to `floor` times u's.
    """

    #: What a bound's square is first taken to be, over CG's last gain.
    effectivity = 3.0
    #: A squared norm under the first is taken for zero: nothing is strained, as in a mechanism. No
    #: squared error under the second is worth asking for.
    nothing = least_error = 0.0

    def __init__(
        self,
        operator: LinearOperator,
        applied: np.ndarray,
        springs: Sequence[tuple[np.ndarray, np.ndarray]] = (),
        level: np.ndarray | float = 0.0,
        constant: float = 0.0,
        strained: Callable[[np.ndarray, float], float] | None = None,
    ) -> None:
        self.operator, self.applied, self.level = operator, applied, np.asarray(level)
        self.load = sum((stiffness * rest for stiffness, rest in springs), applied)
        if not springs and operator.ground is not None:
            springs = [(operator.ground, np.zeros_like(applied))]
        self._springs, self.constant = springs, constant
        self._strained, self.floor = strained, 1.0

    def value(self, u: np.ndarray) -> float:
        return self._total(u, self.operator.seminorm_squared(u))

    def evaluate(self, u: np.ndarray, residual: np.ndarray) -> float:
        return self._total(u, self.operator.evaluate(self.load, u, residual))

    def _total(self, u: np.ndarray, stored: float) -> float:
        self.norm = stored
        if self._strained is not None:
            self.norm = min(stored, max(self._strained(u, stored), self.floor**2 * stored))
        for stiffness, rest in self._springs:
            whole, least = vectors.stretch(stiffness, u, rest, -self.level.flat[0])
            stored, self.norm = stored + whole, self.norm + least
        return stored / 2 - vectors.dot(self.applied, u) + self.constant

    def residual(self, u: np.ndarray, out: np.ndarray) -> None:
        if u.any():
            self.operator.defect(self.load, u, out)
        else:
            np.multiply(self.load, self.operator.free, out=out)

    def norm_after(self, u: np.ndarray, before: float, gain: float) -> float:
        """Roughly `norm` at u, to which a step of CG has led with this gain."""
        if not gain > tolerances.STALE_NORM * before:
            return before
        self.value(u)
        return max(0.0, self.norm)

    def relative_errors(self, u: np.ndarray, gained: float, rest: float) -> tuple[float, float]:
        """u was last evaluated, and `rest` bounds its squared error. This gives the bound for a
        field whose squared error is larger by `gained`, and that for u."""
        rounding, least = (
            self.operator.rounding(u),
            math.sqrt(max(0.0, self.norm)) - math.sqrt(rest),
        )
        earlier, latest = (
            ratio(math.sqrt(max(0.0, squared)) * tolerances.BOUND_SAFETY + rounding, least)
            for squared in (gained + rest, rest)
        )
        return earlier, latest

    def tangent(self, u: np.ndarray) -> LinearOperator:
        return self.operator

    def support_forces(self, u: np.ndarray) -> np.ndarray:
        """The reactions at the fixed values, and zero elsewhere."""
        self.operator.on_supports.defect(self.load, u, out := np.empty_like(u))
        return np.subtract(0, out, out=out)

    def balance(self, u: np.ndarray, imbalance: np.ndarray, held: np.ndarray, most: float) -> bool:
        """Shifts each `held` component's unknowns so that the reactions balance the loads exactly.

        That is a Galerkin step, so it lowers the squared energy norm of the error. If by more than
        `most`, the claimed error was wrong: nothing is done, and the exit check will find it.
        """
        free, grid = self.operator.free, tuple(range(1, u.ndim))
        stiffness, shift, forces = np.empty((len(u), len(u))), np.zeros_like(u), self.operator.work
        for c, row in enumerate(stiffness):
            shift[c - 1], shift[c] = 0, free[c]
            self.operator.defect(None, shift, forces)
            row[:] = -forces.sum(grid)
        lengths = np.linalg.lstsq(stiffness * np.outer(held, held), imbalance, 1e-12)[0]
        if taken := 0 < lengths @ imbalance <= most:
            u += np.multiply(free, np.expand_dims(lengths, grid), out=shift)
        return bool(taken)


def ratio(error: float, norm: float) -> float:
    return 0.0 if error == 0 else error / norm if norm > 0 else math.inf
