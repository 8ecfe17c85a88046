"""A network with its boundary conditions: the map from problems to solutions."""

from torch import Tensor, nn

from dcrm._grid.energy.start import centred
from dcrm._grid.energy.system import System
from dcrm._grid.problem import Problem
from dcrm._support.devices import moved
from dcrm.models._base import Network, full_precision
from dcrm.physics import Physics


class Operator(nn.Module):
    def __init__(self, physics: Physics, network: Network) -> None:
        super().__init__()
        self.physics = physics
        self.network = network

    @property
    def weight(self) -> Tensor:
        """A real one of the weights or statistics, for its device and type."""
        return next(self.network.buffers(recurse=False), next(self.parameters()))

    def centred(self, problem: Problem) -> tuple[System, Tensor | float]:
        """The problem as the network sees it, and the offset taken off its boundary values."""
        return centred(self.physics, problem, self.weight)

    def forward(self, system: System) -> Tensor:
        """Solutions that meet the boundary values exactly, on the problem's device and type."""
        inner, offset = self.centred(system.problem)
        like = system.problem.boundary
        u = moved(self.network(inner), like.device, like.dtype)
        with full_precision(u):
            return system.constrain(u + offset)
