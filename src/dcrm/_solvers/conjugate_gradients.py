"""The conjugate gradient method, through which every linear solve on a CPU goes."""

import math
from collections.abc import Callable

import numpy as np

from dcrm._grid.operators import LinearOperator
from dcrm._multigrid.cycles import Multigrid
from dcrm._solvers import tolerances
from dcrm._solvers.preconditioner import Preconditioner
from dcrm._support import vectors
from dcrm._support.aligned import aligned

#: Asked after each step. None stops CG; a number is about the gain at which the rule will be met.
Rule = Callable[["ConjugateGradients"], float | None]


class ConjugateGradients:
    """Flexible CG (Notay, SIAM J. Sci. Comput. 22, 2000) on A u = b, in place.

    Step k lowers the error's squared energy norm by its gain, g_k = (r . p)^2 / (p . A p). A may be
    singular if b is in its range. Rounding takes b out of it, and CG would then diverge along the
    null space. So it is `exhausted`, whatever the rule, once g_k is at rounding level beside the
    earlier gains, or p . A p beside p . diag(A) p. The second test costs a pass, so it is made only
    round a factorisation, or if the gain has grown.
    """

    def __init__(self, operator: LinearOperator, u: np.ndarray, residual: np.ndarray) -> None:
        self.operator, self.u, self.residual = operator, u, residual
        self._z, *spare = operator.work.view(u.dtype).reshape(-1, *u.shape)
        # A large solid's cycle never changes, so plain CG serves, which need not keep A p.
        self._spare = spare[0] if spare and operator.is_solid else None
        #: The last direction p, with r . p and p . A p. `_q` is minus A p.
        self.direction, self.slope, self.curvature = aligned(u.shape, u.dtype, zero=True), 0.0, 0.0
        self._q = aligned(u.shape, u.dtype)
        self.gains: list[float] = []
        self.exhausted, self._since = False, 0

    def predict(self, network: Multigrid) -> None:
        """The network's own steps, whose lengths are learned."""
        for k, (step, momentum) in enumerate(network.mixing):
            network(self.residual, self._z, k)
            vectors.turn(self.direction, momentum, self._z, self._z, step)
            self.u += self.direction
            self.operator.defect(self.residual, self.direction, self._q)
            self.residual, self._q = self._q, self.residual

    def run(self, precondition: Preconditioner, rule: Rule, limit: int | None = None) -> bool:
        """Return whether the rule was met, or CG exhausted, within `limit` steps.

        By default the preconditioner sets the limit.
        """
        self._precondition, changes = precondition, precondition.changes
        while len(self.gains) < (limit or precondition.most_steps):
            if precondition.changes > changes:  # the last direction and earlier plateaus are void
                changes, self._since, self.curvature = precondition.changes, len(self.gains), 0.0
            self._step(precondition)
            if (goal := rule(self)) is None or self.exhausted:
                return True
            precondition.review(self.gains, goal)
        return False

    def _step(self, precondition: Preconditioner) -> None:
        p, z, eps = self.direction, self._z, float(np.finfo(self.u.dtype).eps)
        precondition(self.residual, z)
        q, other, last = self._q, self._q, self.curvature
        if self._spare is not None:
            q, other, last = self._spare, self.residual, self.slope
        momentum = vectors.dot(z, other) / last if self.curvature > 0 and last else 0.0
        self.slope = vectors.turn(p, momentum, z, self.residual)
        self.curvature = -self.operator.defect(None, p, q)
        length = self.slope / self.curvature if self.curvature > 0 else 0.0
        gain = self.slope * length
        if precondition.exact or not gain <= 4 * min(self.gains, default=gain):
            self.operator.diagonal(z)
            weight = vectors.dot(np.multiply(z, p, out=z), p)
            uniform = precondition.exact and self.operator.contrast == 1  # it has no soft modes
            least = eps * weight / (1 if uniform else tolerances.SOFT_MODE_ROOM)
            gain = gain if self.curvature > least and math.isfinite(gain) else 0.0
        if gain:
            vectors.move(self.u, p, self.residual, q, length)
        self.gains.append(gain)
        self.exhausted = gain <= (tolerances.GAIN_ROUNDINGS * eps) ** 2 * sum(self.gains)

    @property
    def curves_down(self) -> bool:
        return self.curvature < -tolerances.NEGATIVE_CURVATURE * sum(self.gains)

    def leaves_a_load(self, largest: float) -> bool:
        """Whether it is exhausted with much of a load left, whose `largest` value that was."""
        return self.exhausted and np.abs(self.residual).max() > tolerances.UNRESOLVED * largest

    def margin(self, budget: float) -> float:
        """The last gain, times more the smaller the problem is, as steps are then cheap."""
        return self.gains[-1] * min(tolerances.WIDEST_MARGIN, budget / self.u.size)

    def rest(self, least: float = 0.0) -> float:
        """An estimate of the error's squared energy norm, which is the sum of all later gains.

        With S the last quarter of the gains, and rho its ratio to the quarter before, it is
        S rho / (1 - rho), which a steady rate would leave, with a margin; and at least `least` S.
        """
        width = (len(self.gains) + 3) // 4
        earlier, recent = sum(self.gains[-2 * width : -width]), sum(self.gains[-width:])
        if self.exhausted:
            return recent * (self.gains[-1] > 0)
        share = recent / (earlier - recent) if earlier > recent else math.inf
        return max(max(least, tolerances.RATE_SAFETY * share) * recent, self.hidden)

    @property
    def hidden(self) -> float:
        """What may lie behind a plateau: the last gain times an effectivity index.

        That is the most by which the gains from any step on have exceeded its own (Meurant, Papez
        and Tichy, Numer. Algorithms 88, 2021), or what the preconditioner expects, if that is more.
        """
        gains = np.array(self.gains[self._since :][::-1])
        seen = (gains.cumsum() / gains).max() if gains.all() else 0.0
        return gains[0] * max(seen, self._precondition.effectivity)


def relative_error(tolerance: float) -> Rule:
    """From u = 0: rest <= tolerance^2 (g_1 + ... + g_k)."""

    def rule(cg: ConjugateGradients) -> float | None:
        goal = tolerance**2 * sum(cg.gains)
        return None if cg.rest() <= goal else goal

    return rule


def started(operator: LinearOperator, load: np.ndarray) -> ConjugateGradients:
    """From u = 0."""
    u, residual = (aligned(load.shape, float, zero=True) for _ in range(2))
    return ConjugateGradients(operator, u, np.multiply(load, operator.free, out=residual))
