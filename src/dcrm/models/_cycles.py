"""What the multigrid networks share: learned cycles, each fed with the residual."""

import torch
from torch import Tensor, nn

from dcrm.models._base import Network


class Cycles(Network):
    """A network that is an approximate inverse of whatever operator it is handed."""

    general = True
    #: For each cycle, the log of its step, and its momentum.
    mixing: nn.Parameter


def advance(
    u: Tensor, update: Tensor, correction: Tensor, unknown: Tensor, mixing: Tensor
) -> tuple[Tensor, Tensor]:
    update = torch.addcmul(mixing[1] * update, correction, unknown * mixing[0].exp())
    return u + update, update
