"""A multigrid network for conduction in volumes, whose coarse nodes are blocks of fine ones."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import cast

import torch
from pydantic import InstanceOf, validate_call
from torch import Tensor, nn

from dcrm._grid.energy.closed_forms import is_conduction
from dcrm._grid.energy.conduction import Conduction
from dcrm._grid.energy.system import System
from dcrm._grid.grid import Grid
from dcrm._grid.links import Links, block_copies, block_sums
from dcrm._multigrid.transfer import block_plan
from dcrm._multigrid.w_cycle import CycleLevel, cycle_matrix, first_dense_level, w_cycle
from dcrm._support.constants import cached_constant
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
    """One grid of the hierarchy, apart from the learned weights.

    Attributes:
        inverse: One over twice the diagonal.
        dims: The dimensions along which the next level is halved. The last level has none.
        twice: Whether a cycle visits this level twice.
    """

    depth: int
    links: Links
    inverse: Tensor
    dims: tuple[int, ...]
    twice: bool

    def weighted(self, rows: Sequence[Sequence[Tensor]]) -> CycleLevel:
        """Return this level's part in a cycle, given each level's row of `weights()`."""
        links, last_row = self.links, len(rows) - 1
        if not self.dims:  # a single node, which one division solves
            return CycleLevel(links.subtract_from, [2 * self.inverse], [])
        first, second, _ = rows[min(self.depth, last_row)]
        sweeps = first * self.inverse, second * self.inverse
        transfers = (
            partial(block_sums, dims=self.dims),
            partial(block_copies, dims=self.dims, shape=links.shape),
        )
        # Two visits cannot overshoot, so only their sum is enlarged, by the finer level's factor.
        factor = rows[min(self.depth - 1, last_row)][2] if self.twice else None
        return CycleLevel(links.subtract_from, sweeps, sweeps[::-1], transfers, self.twice, factor)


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
        least, most = _limits(self.factors.dtype, self.factors.device)
        return least.lerp(most, self.factors.sigmoid())

    def forward(self, system: System) -> Tensor:
        with full_precision(self.mixing):
            guess, unknown = system.first_guess(), system.problem.unknown
            load = -system.gradient(guess) * unknown
            fine = cast(Conduction, system).links.restricted_to(unknown)
            levels = _aggregated_levels(fine, system.grid, system.spacing)
            weights = self.weights()

            # The coarsest levels become a dense matrix for each cycle, all built in one pass.
            # The single node has no weights, so alone it would give no matrix for each cycle.
            inverses = [level.inverse for level in levels]
            depth = first_dense_level(inverses, len(weights) * load.shape[0])
            matrices: Sequence[Tensor | None] = [None] * len(weights)
            if depth < len(levels) - 1:
                by_cycle = weights.movedim(0, -1)[(..., *[None] * load.ndim)]
                rows = [row.unbind() for row in by_cycle]
                coarsest = [level.weighted(rows) for level in levels[depth:]]
                levels, matrices = levels[:depth], cycle_matrix(coarsest, load.ndim - 1).unbind(1)

            u = update = torch.zeros_like(load)
            free = unknown.to(u.dtype)
            for k, mixing in enumerate(self.mixing):
                rows = [row.unbind() for row in weights[k]]
                residual = fine.subtract_from(load, u) if k else load
                cycle = [level.weighted(rows) for level in levels]
                u, update = advance(u, update, w_cycle(cycle, residual, matrices[k]), free, mixing)
            return guess + u


@cached_constant(maxsize=8)
def _limits(dtype: torch.dtype, device: torch.device) -> Tensor:
    return torch.tensor([_LEAST, _MOST], dtype=dtype, device=device)


def _aggregated_levels(
    links: Links, grid: Grid, spacing: Sequence[float]
) -> list[_AggregatedLevel]:
    """Return the levels from the finest, which has these links, down to a single node."""
    levels, twice = [], False
    for depth, (axes, next_twice) in enumerate([*block_plan(grid.shape, spacing), ((), False)]):
        dims = tuple(axis - links.dim for axis in axes)
        levels.append(_AggregatedLevel(depth, links, links.inverse_magnitude(), dims, twice))
        links, twice = links.coarsened(axes) if axes else links, next_twice
    return levels
