"""What the multigrid networks share: learned cycles, each fed with the residual."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor, nn

from dcrm._core.links import Links
from dcrm._core.stencil import Stencil
from dcrm.models._base import Network

#: From a residual, and the number of the cycle whose weights to use, to a correction.
Cycle = Callable[[Tensor, int], Tensor]


class Cycles(Network):
    """A network that is an approximate inverse of whatever operator it is handed."""

    general = True
    #: For each cycle, the log of its step, and its momentum.
    mixing: nn.Parameter

    def cycle_on(self, operator: Stencil | Links, spacing: Sequence[float]) -> Cycle:
        """Coarsen an operator that has been restricted to the unknowns."""
        raise NotImplementedError

    def approximate(
        self, operator: Stencil | Links, spacing: Sequence[float], load: Tensor
    ) -> Tensor:
        """The network's answer to A u = load, which is zero where nothing is unknown."""
        cycle, unknown = self.cycle_on(operator, spacing), unknowns_of(operator).to(load.dtype)
        u = update = torch.zeros_like(load)
        for k, mixing in enumerate(self.mixing):
            residual = operator.subtract_from(load, u) if k else load
            u, update = advance(u, update, cycle(residual, k), unknown, mixing)
        return u


def unknowns_of(operator: Stencil | Links) -> Tensor:
    return operator.inverse_magnitude() > 0


def advance(
    u: Tensor, update: Tensor, correction: Tensor, unknown: Tensor, mixing: Tensor
) -> tuple[Tensor, Tensor]:
    update = torch.addcmul(mixing[1] * update, correction, unknown * mixing[0].exp())
    return u + update, update
