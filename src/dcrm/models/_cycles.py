"""What the multigrid networks share: learned cycles, each fed with the residual."""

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
    """Return the next iterate and the step to it: the correction, plus momentum."""
    log_step, momentum = mixing.unbind()
    update = momentum * update + log_step.exp() * (correction * unknown)
    return u + update, update
