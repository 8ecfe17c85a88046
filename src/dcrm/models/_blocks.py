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
from dcrm._multigrid.dense import apply_dense, dense_matrices
from dcrm._multigrid.transfer import block_plan
from dcrm._multigrid.w_cycle import CycleLevel, first_dense_level, w_cycle
from dcrm._support.constants import cached_constant
from dcrm._support.errors import InputError
from dcrm._support.linear_maps import LinearMap
from dcrm.models._base import Depth, full_precision
from dcrm.models._cycles import Cycles, advance
from dcrm.physics import Physics

# The limits of a level's three learned numbers: the weights of its two Jacobi sweeps, which
# multiply one over twice the diagonal, and the factor on its coarse correction. Within them, a
# level's cycle is symmetric with its spectrum in (0, 2), however many levels lie below. Without
# limits, training finds values that help on small grids but diverge on large ones.
_LEAST, _MOST = (1.0, 1.0, 1.0), (1.25, 5.0, 2.0)
# Those three numbers before training. They were tuned on generated media.
_CLASSICAL = (1.18, 3.8, 1.95)


@dataclass(frozen=True)
class _AggregatedLevel:
    """One grid of the hierarchy, apart from the learned weights.

    Attributes:
        depth: The number of finer levels.
        links: The operator on this grid.
        inverse: One over twice its diagonal.
        dims: The tensor dimensions that are halved to give the next level. The last has none.
        twice: Whether a cycle visits this level twice.
    """

    depth: int
    links: Links
    inverse: Tensor
    dims: tuple[int, ...]
    twice: bool

    def weighted(self, rows: Sequence[Sequence[Tensor]]) -> CycleLevel:
        """Return this level's part in a cycle, given that cycle's `BlockMultigrid.weights`.

        `rows[depth]` has the three numbers of that depth. Deeper levels use the last row.
        """
        links, last_row = self.links, len(rows) - 1
        if not self.dims:  # a single node, which one division solves
            return CycleLevel(links.subtract_from, [2 * self.inverse], [])
        first, second, _ = rows[min(self.depth, last_row)]
        sweeps = first * self.inverse, second * self.inverse
        transfers = (
            partial(block_sums, dims=self.dims),
            partial(block_copies, dims=self.dims, shape=links.shape),
        )
        # The finer level's over-correction is applied only to the sum of two visits. That sum never
        # overshoots the exact correction, whereas a single visit may.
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
        self, physics: InstanceOf[Physics], *, cycles: Depth = 6, levels: Depth = 3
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
        """Do nothing, since on a CPU the operator already runs as a compiled loop."""

    def weights(self) -> Tensor:
        """Return the two Jacobi weights and the over-correction factor, (cycles, levels, 3)."""
        least, most = _limits(self.factors.dtype, self.factors.device)
        return least.lerp(most, self.factors.sigmoid())

    def forward(self, system: System) -> Tensor:
        with full_precision(self.mixing):
            guess, unknown = system.first_guess(), system.problem.unknown
            load = -system.gradient(guess) * unknown
            fine = cast(Conduction, system).links.restricted_to(unknown)
            levels = _aggregated_levels(fine, system.grid, system.spacing)
            weights = self.weights()

            inverses = [level.inverse for level in levels]
            depth = first_dense_level(inverses, len(weights) * load.shape[0])
            below: Sequence[LinearMap | None] = [None] * len(weights)
            if depth < len(levels) - 1:  # the last level alone is one division, and needs no matrix
                levels, below = levels[:depth], _dense_cycles(levels[depth:], weights)

            u = update = torch.zeros_like(load)
            free = unknown.to(u.dtype)
            for k, mixing in enumerate(self.mixing):
                rows = [row.unbind() for row in weights[k]]
                residual = fine.subtract_from(load, u) if k else load
                cycle = [level.weighted(rows) for level in levels]
                u, update = advance(u, update, w_cycle(cycle, residual, below[k]), free, mixing)
            return guess + u


def _dense_cycles(levels: Sequence[_AggregatedLevel], weights: Tensor) -> list[LinearMap]:
    """Return each cycle on these coarsest levels as a product with a dense matrix.

    `weights` is (cycles, levels, 3). The matrices of all the cycles are built in one pass.
    """
    like, dim = levels[0].inverse, levels[0].links.dim
    # Each number becomes (cycles, 1, ...), to broadcast with (unit vectors, N, 1, *grid).
    by_cycle = weights.movedim(0, -1)[(..., *[None] * (1 + like.ndim))]
    rows = [row.unbind() for row in by_cycle]
    all_cycles = partial(w_cycle, [level.weighted(rows) for level in levels])
    matrices = dense_matrices(all_cycles, like.shape, like)
    return [partial(apply_dense, matrix, dim) for matrix in matrices.unbind()]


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
