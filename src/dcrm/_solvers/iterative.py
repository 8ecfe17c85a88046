"""Conjugate gradients, and the untrained multigrid cycles that precondition them."""

import math
from collections.abc import Callable, Sequence

import torch
from scipy import sparse
from torch import Tensor

from dcrm._core.errors import InputError
from dcrm._core.links import Links
from dcrm._core.problem import per_sample
from dcrm._core.stencil import Stencil
from dcrm._solvers.direct import Inverse, sparse_inverse
from dcrm.models import BlockMultigrid, MultigridUNet
from dcrm.models._cycles import Cycles, unknowns_of
from dcrm.physics import Poisson

MAX_ITERATIONS = 2000
# The most unknowns in a cut across the grid for which a factorisation takes a few gigabytes.
_LARGEST_CUT = 2500


class NoConvergence(InputError):
    def __init__(self) -> None:
        super().__init__(
            f"The solver did not converge in {MAX_ITERATIONS:,} iterations. The materials' "
            "contrast is the likely cause: give those that are next to nothing as 0 (void)."
        )


class ConjugateGradients:
    """Solves A u = load from u = 0, for each sample. The preconditioner may change as it goes."""

    def __init__(self, times: Callable[[Tensor], Tensor], load: Tensor) -> None:
        self._times = times
        self.u, self.residual = torch.zeros_like(load), load.clone()
        #: How far the squared energy norm of the error has fallen.
        self.gained = torch.zeros_like(per_sample(load))
        self._last: tuple[Tensor, Tensor, Tensor] | None = None

    def step(self, z: Tensor, moving: Tensor | bool = True) -> Tensor:
        """Step along the preconditioned residual `z`, and return the step's share of `gained`."""
        if self._last is not None:
            direction, pushed, curvature = self._last
            z = torch.addcmul(z, _ratio(_dot(z, pushed), curvature, z), direction, value=-1)
        pushed = self._times(z)
        slope, curvature = _dot(self.residual, z) * moving, _dot(z, pushed)
        self._last, length = (z, pushed, curvature), _ratio(slope, curvature, z)
        self.u.addcmul_(length, z)
        self.residual.addcmul_(length, pushed, value=-1)
        gain = slope * length.flatten()
        self.gained = self.gained + gain
        return gain


def _dot(one: Tensor, other: Tensor) -> Tensor:
    return torch.linalg.vecdot(one.flatten(1), other.flatten(1))


def _ratio(top: Tensor, bottom: Tensor, like: Tensor) -> Tensor:
    return torch.where(bottom > 0, top / bottom, 0.0).reshape(-1, *[1] * (like.ndim - 1))


def times_of(operator: Stencil | Links) -> Callable[[Tensor], Tensor]:
    return lambda u: operator.subtract_from(u.new_zeros(()), u).neg_()


class Preconditioner:
    """For one operator, restricted to its unknowns. It may be singular.

    A cycle is cheap, but can be slow on islands of high contrast. So once the cycles have cost what
    a factorisation would, and if that fits in memory, the factorisation takes over.
    """

    def __init__(self, operator: Stencil | Links, spacing: Sequence[float]) -> None:
        self._operator, self._unknown = operator, unknowns_of(operator)
        with torch.no_grad():
            cycle = _untrained(operator).cycle_on(operator, spacing)
        self._apply: Inverse = lambda residual: cycle(residual, 0).mul_(self._unknown)
        count = self._unknown.numel()
        cut = count / max(operator.shape)
        self._patience = 20 + cut**3 // (100 * count) if cut <= _LARGEST_CUT else math.inf

    @torch.no_grad()
    def __call__(self, residual: Tensor) -> Tensor:
        if self._patience == 0:
            matrix = self._operator.matrix(self._unknown[0])
            shifted = matrix + sparse.diags_array(1e-12 * matrix.diagonal(), format="csc")
            self._apply = sparse_inverse(shifted, self._unknown[0])
        self._patience -= 1
        return self._apply(residual)


def _untrained(operator: Stencil | Links) -> Cycles:
    """Before training, each network is a classical, symmetric multigrid cycle."""
    if isinstance(operator, Links) and operator.dim == 3 and min(operator.shape) > 2:
        return BlockMultigrid(Poisson(), cycles=1).double()
    with torch.random.fork_rng([]):
        network = MultigridUNet(Poisson(), cycles=1).double()
    for weight in network.gate_out.parameters():
        torch.nn.init.zeros_(weight)
    return network


def iterative_inverse(operator: Stencil | Links, spacing: Sequence[float]) -> Inverse:
    """Iterates until a step changes the solution by 1e-13 of its energy norm."""
    precondition, unknown = Preconditioner(operator, spacing), unknowns_of(operator)

    def inverse(load: Tensor) -> Tensor:
        cg, moving = ConjugateGradients(times_of(operator), load * unknown), torch.tensor(True)
        for _ in range(MAX_ITERATIONS):
            moving = cg.step(precondition(cg.residual), moving) > 1e-26 * cg.gained
            if not moving.any():
                return cg.u
        raise NoConvergence

    return inverse
