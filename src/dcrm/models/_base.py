"""What every network has in common."""

from collections.abc import Sequence
from typing import Annotated, Any, ClassVar

import torch
from pydantic import Field
from torch import Tensor, nn

from dcrm._grid.energy.system import System
from dcrm._grid.problem import Problem
from dcrm._support.options import Count
from dcrm.physics import Physics

#: A number of cycles, levels, sweeps or layers. Each is a turn of a loop, and real networks have
#: a few tens at most.
Depth = Annotated[Count, Field(le=1000)]


class Network(nn.Module):
    """Maps a batch of problems to solutions, before the boundary values are imposed."""

    #: Whether one set of weights serves any grid, boundary types and fields.
    general: ClassVar[bool] = False
    #: Whether it is a neural operator, which serves its own kind of problem on any resolution.
    any_resolution = False
    #: The default of `SurrogateModule`'s option of this name.
    settle: ClassVar[float] = 0.0

    def __init__(self, **arguments: Any) -> None:
        super().__init__()
        self.arguments = arguments
        #: The names of buffers that were plain tensor attributes of a user's module.
        self.adopted_buffers: list[str] = []
        self.register_load_state_dict_pre_hook(_fit_adopted_buffers)

    def forward(self, system: System) -> Tensor:
        raise NotImplementedError

    def stored_arguments(self) -> dict[str, Any]:
        """As a surrogate's file holds them."""
        return self.arguments

    def suited_to(self, physics: Physics, problems: Sequence[Problem]) -> "Network":
        """This network, or a new one like it, for these problems' axes and optional fields."""
        return self

    def calibrate(self, systems: Sequence[System], solution_scale: float) -> None:
        """Take whatever statistics the network needs from the training inputs."""

    def accelerate(self) -> None:
        """Compile the costly part, leaving the names of the weights as they are."""
        raise NotImplementedError


def _fit_adopted_buffers(network: Network, state: dict[str, Tensor], prefix: str, *_: Any) -> None:
    """Let an adopted buffer load in any shape, as it may be a cache, or keep its value if absent.

    Files of format 2 and earlier hold none.
    """
    for name in network.adopted_buffers:
        path, attribute = name.rsplit(".", 1)
        current = network.get_buffer(name)
        stored = state.setdefault(prefix + name, current)
        if stored.shape != current.shape:
            setattr(network.get_submodule(path), attribute, current.new_empty(stored.shape))


def full_precision(like: Tensor) -> torch.autocast:
    """A context that suspends autocast on the tensor's device."""
    kind = like.device.type
    return torch.autocast(kind if torch.amp.is_autocast_available(kind) else "cpu", enabled=False)
