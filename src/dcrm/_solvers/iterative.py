"""A network's cycles and conjugate gradients, on one sample."""

import numpy as np
import torch
from torch import Tensor

from dcrm._core.errors import InputError
from dcrm._kernels import vectors
from dcrm._kernels.memory import aligned
from dcrm._solvers.cycles import Multigrid
from dcrm._solvers.direct import Inverse
from dcrm._solvers.operators import Operator
from dcrm._solvers.preconditioner import Apply, Preconditioner

MAX_ITERATIONS = 2000


class NoConvergence(InputError):
    def __init__(self) -> None:
        super().__init__(
            f"The solver did not converge in {MAX_ITERATIONS:,} iterations. The materials' "
            "contrast is the likely cause: give those that are next to nothing as 0 (void)."
        )


class Iteration:
    """Improves `u` in place, and keeps its `residual` up to date."""

    def __init__(self, operator: Operator, u: np.ndarray, residual: np.ndarray) -> None:
        self.operator, self.u, self.residual = operator, u, residual
        self._z = operator.work.ravel().view(u.dtype)[: u.size].reshape(u.shape)
        # The last direction, and minus A times it.
        self._p, self._q = aligned(u.shape, u.dtype, zero=True), aligned(u.shape, u.dtype)
        #: Of the energy, along the last direction.
        self.curvature = 0.0
        #: How far each step of CG lowered the squared energy norm of the error.
        self.gains: list[float] = []

    def predict(self, network: Multigrid) -> None:
        """The network's own steps, whose lengths are learned."""
        for k, (step, momentum) in enumerate(network.mixing):
            network(self.residual, self._z, k)
            vectors.advance(self.u, self._p, momentum, self._z, step)
            self.operator.defect(self.residual, self._p, self._q)
            self.residual, self._q = self._q, self.residual

    def step(self, precondition: Apply) -> float:
        """One step of flexible CG, whose preconditioner may change. Returns its gain."""
        precondition(self.residual, self._z)
        momentum = vectors.dot(self._z, self._q) / self.curvature if self.curvature > 0 else 0.0
        slope = vectors.turn(self._p, momentum, self._z, self.residual)
        self.curvature = -self.operator.defect(None, self._p, self._q)
        length = slope / self.curvature if self.curvature > 0 else 0.0
        vectors.move(self.u, self._p, self.residual, self._q, length)
        self.gains.append(slope * length)
        return self.gains[-1]


def iterative_inverse(operator: Operator) -> Inverse:
    """Iterates until a step changes the solution by 1e-13 of its energy norm."""
    precondition = Preconditioner(operator)

    def solve(load: np.ndarray) -> Tensor:
        cg = Iteration(operator, np.zeros(load.shape), np.ascontiguousarray(load * operator.free))
        while cg.step(precondition) > (target := 1e-26 * sum(cg.gains)):
            if len(cg.gains) == MAX_ITERATIONS:
                raise NoConvergence
            precondition.review(cg.gains, target)
        return torch.from_numpy(cg.u)

    return lambda loads: torch.stack([solve(load) for load in loads.numpy()])
