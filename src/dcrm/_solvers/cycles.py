"""The multigrid networks, run by the compiled kernels."""

import math
from collections.abc import Hashable
from functools import cache

import numpy as np
import torch

from dcrm._core.transfer import coarsening_plan
from dcrm._kernels.blocks import BlockCycle
from dcrm._kernels.galerkin import GalerkinCycle
from dcrm._kernels.links import as_volume, in_three
from dcrm._kernels.memory import aligned
from dcrm._kernels.padded import Padded
from dcrm._solvers.operators import LinkOperator, Operator
from dcrm.models import BlockMultigrid, MultigridUNet
from dcrm.models._blocks import block_plan
from dcrm.models._cycles import Cycles
from dcrm.physics import Poisson

# Gates that were trained as a pair overshoot a little when each sweep uses their mean.
_DAMPING = 0.9


def _array(weights: torch.Tensor) -> np.ndarray:
    return weights.detach().cpu().float().numpy()


class Multigrid:
    """A copy of a network's weights, and its levels for one operator at a time.

    Calling it writes the correction for a residual. Cycle `k` has its own weights; with none named
    their mean is used, made symmetric and positive, since CG stalls on a cycle that is not.
    """

    def __init__(self, network: Cycles) -> None:
        #: Each cycle's step and momentum.
        self.mixing = [(math.exp(step), momentum) for step, momentum in network.mixing.tolist()]

    def set_up(self, operator: Operator) -> None:
        raise NotImplementedError

    def __call__(self, residual: np.ndarray, out: np.ndarray, k: int = -1) -> None:
        raise NotImplementedError


def _with_mean(factors: torch.Tensor) -> np.ndarray:
    return _array(torch.cat([factors, factors.mean(0, keepdim=True)]))


def _size(residual: np.ndarray) -> float:
    """Residuals are divided by this, so that no choice of units leaves float32's range."""
    some = np.abs(residual.ravel()[::61]).max()
    return float(some or np.abs(residual).max()) or 1.0


class _Galerkin(Multigrid):
    def __init__(self, network: MultigridUNet) -> None:
        super().__init__(network)
        first, second = network.gate_in, network.gate_out
        units = torch.cat([first.weight, first.bias[:, None], second.weight.T], 1)
        factors = _with_mean(network.relaxation.exp()).reshape(-1, 4)
        learned = _array(torch.cat([units.flatten(), second.bias]))
        self._layers = np.concatenate([learned, factors[-1] * _DAMPING / 2])
        self._factors = np.stack([factors, np.zeros_like(factors)], 2).reshape(-1, 8)
        self._factors[-1] = (0, 1) * 4
        self._options, self._coarsest = (
            (len(units), network.bottom, network.blend),
            network.coarsest,
        )
        self._built_for: Hashable = None

    def set_up(self, operator: Operator) -> None:
        layout = (
            Padded(operator.shape, operator.periodic),
            len(operator.free),
            tuple(operator.points),
        )
        if (layout, operator.spacing) != self._built_for:
            plan = coarsening_plan(
                operator.shape, operator.periodic, operator.spacing, layout[1], self._coarsest
            )
            self._cycle = GalerkinCycle(*layout, plan, *self._options)
            self._built_for = layout, operator.spacing
        self._scale, self._free = operator.write_stencil(self._cycle.weights), operator.free
        self._cycle.set_up(self._layers)

    def __call__(self, residual: np.ndarray, out: np.ndarray, k: int = -1) -> None:
        size = _size(residual)
        self._cycle(residual, 1 / size, self._factors[k], out, size / self._scale, self._free)


class _Blocks(Multigrid):
    def __init__(self, network: BlockMultigrid) -> None:
        super().__init__(network)
        self._factors = [list(map(tuple, rows)) for rows in _with_mean(network.weights())]

    def set_up(self, operator: Operator) -> None:
        assert isinstance(operator, LinkOperator)
        self._dim, links, shape = operator.dim, operator.links, operator.free_volume.shape
        plan = [
            (in_three([int(axis in axes) for axis in range(self._dim)], 0), twice)
            for axes, twice in block_plan(operator.shape, operator.spacing)
        ]
        self._single = None
        if operator.dtype == np.float32:  # CG uses the other half of `work`
            scratch = operator.work.ravel().view(np.float32)[operator.free.size :].reshape(shape)
        else:
            self._scale, self._single = operator.strongest, aligned((6, *shape), np.float32)
            for g, single in zip(links, self._single, strict=False):
                np.multiply(g, 1 / self._scale, out=single, casting="same_kind")
            links, scratch = (self._single[0], self._single[1], self._single[2]), self._single[3]
        self._cycle = BlockCycle(links, operator.free_volume, plan, scratch)

    def __call__(self, residual: np.ndarray, out: np.ndarray, k: int = -1) -> None:
        residual, out = as_volume(residual, self._dim), as_volume(out, self._dim)
        if self._single is None:
            self._cycle(residual, out, self._factors[k])
            return
        size, (rest, error) = _size(residual), self._single[4:]
        np.multiply(residual, 1 / size, out=rest, casting="same_kind")
        self._cycle(rest, error, self._factors[k])
        np.multiply(error, np.float64(size / self._scale), out=out)


def compiled(network: Cycles) -> Multigrid:
    if isinstance(network, BlockMultigrid):
        return _Blocks(network)
    assert isinstance(network, MultigridUNet)
    return _Galerkin(network)


def classical(operator: Operator) -> Multigrid:
    """Before training, each network is a classical, symmetric multigrid cycle."""
    volume = operator.dim == 3 and min(operator.shape) > 2
    return compiled(untrained(blocks=volume and isinstance(operator, LinkOperator)))


@cache
def untrained(*, blocks: bool) -> Cycles:
    if blocks:
        return BlockMultigrid(Poisson(), cycles=1)
    with torch.random.fork_rng([]):
        network = MultigridUNet(Poisson(), cycles=1)
    for weight in network.gate_out.parameters():
        torch.nn.init.zeros_(weight)
    torch.nn.init.constant_(network.relaxation, math.log(1.1 / _DAMPING))
    return network
