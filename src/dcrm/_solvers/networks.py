"""Which compiled cycle runs a network, and which stands in where there is none."""

import math
from functools import cache
from typing import Any

import torch

from dcrm._grid.operators import LinearOperator, LinkOperator
from dcrm._multigrid.cycles import DAMPING, Blocks, Galerkin, Multigrid, Solids
from dcrm.models import BlockMultigrid, MultigridUNet, SolidMultigrid
from dcrm.physics import Elasticity, Poisson


def compiled(network: Any) -> Multigrid:
    if isinstance(network, SolidMultigrid):
        return Solids(network)
    return Blocks(network) if isinstance(network, BlockMultigrid) else Galerkin(network)


def network_for(operator: LinearOperator, network: Any = None) -> Any:
    """That network if it can run on the operator, and else one that is untrained.

    Before training, each network is a classical, symmetric multigrid cycle.
    """
    links, solid = isinstance(operator, LinkOperator), operator.dim == 3 and operator.is_solid
    runs = {MultigridUNet: True, BlockMultigrid: links, SolidMultigrid: solid}
    if any(isinstance(network, kind) and able for kind, able in runs.items()):
        return network
    blocks = links and operator.dim == 3 and min(operator.shape) > 2
    return untrained(SolidMultigrid if solid else BlockMultigrid if blocks else MultigridUNet)


def classical(operator: LinearOperator) -> Multigrid:
    return compiled(network_for(operator))


@cache
def untrained(kind: type[Any]) -> Any:
    if kind is not MultigridUNet:
        return kind(Poisson() if kind is BlockMultigrid else Elasticity(), cycles=1)
    with torch.random.fork_rng([]):
        network = MultigridUNet(Poisson(), cycles=1)
    for weight in network.gate_out.parameters():
        torch.nn.init.zeros_(weight)
    torch.nn.init.constant_(network.relaxation, math.log(1.1 / DAMPING))
    return network
