"""A multigrid network for conduction in volumes, whose coarse nodes are blocks of fine ones."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import cast

import torch
from pydantic import InstanceOf, validate_call
from torch import Tensor, nn

from dcrm._grid.energy.closed_forms import is_conduction
from dcrm._grid.energy.conduction import Conduction
from dcrm._grid.energy.system import System
from dcrm._grid.links import Links, block_copies, block_sums
from dcrm._multigrid.transfer import block_plan
from dcrm._support.errors import InputError
from dcrm._support.options import Count
from dcrm.models._base import full_precision
from dcrm.models._cycles import Cycles, advance
from dcrm.physics import Physics

# Two Jacobi weights, on one over twice the diagonal, and the factor on the coarse correction.
# Within these limits a level's cycle is symmetric with its spectrum in (0, 2), however many lie
# below. Left free, training finds factors that pay on small grids but diverge on large ones.
_LEAST, _MOST = (1.0, 1.0, 1.0), (1.25, 5.0, 2.0)
# The untrained cycle's, tuned on generated media.
_CLASSICAL = (1.18, 3.8, 1.95)


@dataclass(frozen=True)
class _AggregatedLevel:
    links: Links
    inverse: Tensor
    #: The tensor's dimensions along which the next level is halved.
    dims: tuple[int, ...]
    twice: bool


class BlockMultigrid(Cycles):
    """Aggregation multigrid with learned weights, for conduction in large volumes.

    It runs W-cycles on levels that sum blocks of 2 x 2 x 2 nodes, so every level keeps seven
    points, and time and memory a node are a fraction of `MultigridUNet`'s. Plain aggregation gives
    a coarse correction that is too small; the over-correction that repairs it (Braess, 1995) is
    learned here, with the Jacobi smoother's weights and each cycle's step and momentum.

    Aggregation can merge disconnected regions of high conductivity, so it converges slowly in 2-D
    at high contrast. Use `MultigridUNet` there.

    Args:
        physics: Conduction or heat.
        cycles: The number of W-cycles.
        levels: How many of the finest levels have weights of their own. Coarser ones use the last,
            so one model serves any size.

    Examples:
        >>> network = dcrm.models.BlockMultigrid(dcrm.physics.Poisson(), cycles=4)
    """

    @validate_call
    def __init__(
        self, physics: InstanceOf[Physics], *, cycles: Count = 6, levels: Count = 3
    ) -> None:
        if not is_conduction(physics):
            raise InputError(
                f"blocks serves conduction alone, not {type(physics).__name__}. Use "
                "model=multigrid."
            )
        super().__init__(cycles=cycles, levels=levels)
        least, most, start = torch.tensor([_LEAST, _MOST, _CLASSICAL])
        shares = (start - least) / (most - least)
        self.factors = nn.Parameter(shares.logit().repeat(cycles, levels, 1))
        self.mixing = nn.Parameter(torch.zeros(cycles, 2))

    def accelerate(self) -> None:
        """Its stencil already runs as a compiled loop."""

    def weights(self) -> Tensor:
        """For each cycle and level: the two Jacobi weights, and the factor on the correction."""
        least, most = self.factors.new_tensor([_LEAST, _MOST])
        return least.lerp(most, self.factors.sigmoid())

    def forward(self, system: System) -> Tensor:
        with full_precision(self.mixing):
            guess, unknown = system.first_guess(), system.problem.unknown
            load = -system.gradient(guess) * unknown
            fine = cast(Conduction, system).links.restricted_to(unknown)
            levels, links = [], fine
            for axes, twice in block_plan(system.grid.shape, system.spacing):
                dims = tuple(axis - links.dim for axis in axes)
                levels.append(_AggregatedLevel(links, links.inverse_magnitude(), dims, twice))
                links = links.coarsened(axes)
            last = 2 * links.inverse_magnitude()

            u = update = torch.zeros_like(load)
            for k, (rows, mixing) in enumerate(zip(self.weights(), self.mixing, strict=True)):
                each = [
                    (level, rows[min(n, len(rows) - 1)].unbind()) for n, level in enumerate(levels)
                ]
                correction = _visit(each, last, fine.subtract_from(load, u) if k else load)
                u, update = advance(u, update, correction, unknown.to(u.dtype), mixing)
            return guess + u


def _visit(
    levels: Sequence[tuple[_AggregatedLevel, Sequence[Tensor]]], last: Tensor, residual: Tensor
) -> Tensor:
    """`last` is one over the diagonal of the single node below the coarsest level."""
    if not levels:
        return last * residual
    (level, (first, second, factor)), *coarser = levels
    links, outer, inner = level.links, first * level.inverse, second * level.inverse

    def sweep(error: Tensor, weight: Tensor) -> Tensor:
        return torch.addcmul(error, weight, links.subtract_from(residual, error))

    error = sweep(outer * residual, inner)
    rest = block_sums(links.subtract_from(residual, error), level.dims)
    coarse = _visit(coarser, last, rest)
    if level.twice:
        # Two visits cannot overshoot, so only their sum may be enlarged.
        left = coarser[0][0].links.subtract_from(rest, coarse)
        coarse = factor * (coarse + _visit(coarser, last, left))
    error = error + block_copies(coarse, level.dims, links.shape)
    return sweep(sweep(error, inner), outer)
