"""All that depends on an operator alone, which samples, loads and time steps may share."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from dcrm._grid.operators import LinearOperator
from dcrm._multigrid.cycles import Multigrid
from dcrm._solvers import tolerances
from dcrm._solvers.certificate import Estimator
from dcrm._solvers.conjugate_gradients import ConjugateGradients, relative_error, started
from dcrm._solvers.networks import classical
from dcrm._solvers.preconditioner import Preconditioner
from dcrm._solvers.quadratic import Quadratic
from dcrm._solvers.samples import Sample
from dcrm._solvers.verification import Check
from dcrm._support import vectors


class SetUp:
    """Each part is made only if it is asked for.

    `cycle_for` gives an operator's cycle, which is yet to be set up. If there is an operator to be
    `factorised`, its factors are the preconditioner.
    """

    def __init__(
        self,
        operator: LinearOperator,
        cycle_for: Callable[[LinearOperator], Multigrid] = classical,
        estimator_for: Callable[[LinearOperator], Estimator | None] | None = None,
        factorised: LinearOperator | None = None,
    ) -> None:
        self.operator, self._cycle_for, self._estimator_for = operator, cycle_for, estimator_for
        self._factorised = factorised

    @cached_property
    def cycle(self) -> Multigrid:
        (cycle := self._cycle_for(self.operator)).set_up(self.operator)
        return cycle

    @cached_property
    def precondition(self) -> Preconditioner:
        if self._factorised is None:
            return Preconditioner(self.operator, self.cycle)
        return Preconditioner(self._factorised)

    @cached_property
    def estimator(self) -> Estimator | None:
        """None where no bound can be proved."""
        return self._estimator_for(self.operator) if self._estimator_for else None

    def solve(self, load: np.ndarray, share: float = 0.0) -> ConjugateGradients | None:
        """To rounding, or until the residual is that share of the load. None if it fails."""
        cg, rule = started(self.operator, load), relative_error(tolerances.ROUNDING)
        enough = share**2 * vectors.dot(cg.residual, cg.residual)

        def either(cg: ConjugateGradients) -> float | None:
            least = min(cg.gains)
            if (
                least < tolerances.ROUNDING**2 * sum(cg.gains)
                and cg.gains[-1] > tolerances.DRIFT * least
            ):
                return None
            return rule(cg) if vectors.dot(cg.residual, cg.residual) > enough else None

        return cg if cg.run(self.precondition, either) else None

    def adjoint(self, load: np.ndarray, tolerance: float | None) -> tuple[np.ndarray, bool]:
        """The operator's inverse times the load, and whether that is reliable."""
        cg, least = started(self.operator, load), 0 if tolerance else len(self.cycle.mixing)
        aim, largest = tolerance or tolerances.LOOSEST_ADJOINT, np.abs(cg.residual).max()

        def rule(cg: ConjugateGradients) -> float | None:
            return relative_error(aim if len(cg.gains) >= least else tolerances.SOLVED_ADJOINT)(cg)

        met = cg.run(self.precondition, rule) and not cg.curves_down
        check = Check(Quadratic(self.operator, load), cg.u, cg.residual)
        met &= check.judge(0.0, aim**2 * sum(cg.gains), cg.direction)
        return cg.u, met and not cg.leaves_a_load(largest)


def exact_set_up(sample: Sample) -> SetUp:
    """Round a factorisation in 2-D, and round multigrid in 3-D, where the factors would not fit."""
    operator = sample.operator()
    return SetUp(operator, factorised=sample.pinned(operator) if operator.dim == 2 else None)
