"""A matrix-free multigrid network for elasticity in 3-D."""

from collections.abc import Sequence
from functools import partial

import torch
from pydantic import InstanceOf, validate_call
from torch import Tensor, nn

from dcrm._grid.energy.closed_forms import is_hooke
from dcrm._grid.energy.system import System
from dcrm._grid.problem import PAIRS, Problem
from dcrm._multigrid.coarsening import coarsening, mapped
from dcrm._multigrid.dense import apply_dense, dense_matrices
from dcrm._multigrid.level import Level
from dcrm._multigrid.w_cycle import CycleLevel, first_dense_level, w_cycle
from dcrm._support.errors import InputError
from dcrm.models._base import Depth, Network, full_precision
from dcrm.models._cycles import Cycles, advance
from dcrm.physics import Physics

# The largest relative changes that training may make: to a coarse cell's modulus, and to the Jacobi
# weights on the finest level and on the others. Within them, a level's cycle keeps its spectrum in
# (0, 2), without which a second visit to the level would increase the error.
_SOFTEST, _OVER = 0.45, (0.12, 0.2)


class SolidMultigrid(Cycles):
    """Matrix-free geometric multigrid with learned weights, for linear elasticity in 3-D.

    Each level is a grid of cells with two elastic constants, as in micro-finite-element solvers
    for bone (Flaig and Arbenz, 2011). A coarse cell has the mean modulus of what it covers, times a
    learned softening, since that mean is too stiff wherever the material varies. The smoother's
    weights are learned too, and each cycle's step and momentum. One model serves any size: a
    coarse grid has half as many cells, rounded up, over the same length.

    Args:
        physics: Elasticity.
        cycles: The number of W-cycles.

    Examples:
        >>> network = dcrm.models.SolidMultigrid(dcrm.physics.Elasticity())
    """

    @validate_call
    def __init__(self, physics: InstanceOf[Physics], *, cycles: Depth = 6) -> None:
        if not is_hooke(physics):
            raise InputError(
                f"solids serves linear elasticity alone, not {type(physics).__name__}. Use "
                "model=multigrid."
            )
        super().__init__(cycles=cycles)
        self.softness = nn.Parameter(torch.zeros(2))
        self.relaxation = nn.Parameter(torch.zeros(2))
        self.mixing = nn.Parameter(torch.zeros(cycles, 2))

    def suited_to(self, physics: Physics, problems: Sequence[Problem]) -> Network:
        if any(problem.grid.dim != 3 for problem in problems):
            raise InputError("model=solids is for 3-D. Set case.dim=3, or use model=multigrid.")
        if any(PAIRS in problem.fields for problem in problems):
            raise InputError("model=solids takes no curved support. Use model=multigrid or modes.")
        return self

    def accelerate(self) -> None:
        """Do nothing, since a prediction on a CPU already runs as compiled loops."""

    def sweeps(self, depth: int) -> Tensor:
        """Return the Jacobi weights of the level at `depth`.

        They are the inverse roots of Chebyshev's polynomial of the fourth kind (Lottes, Numer.
        Linear Algebra Appl. 30, 2023), times a learned factor.
        """
        count, row = 2 if depth else 3, min(depth, 1)
        orders = torch.arange(count, 0, -1, dtype=self.mixing.dtype, device=self.mixing.device)
        angles = orders * (torch.pi / (2 * count + 1))
        return (1 + _OVER[row] * self.relaxation[row].tanh()) / angles.sin() ** 2

    def softened(self, fine: Level, mean: Tensor, depth: int) -> Tensor:
        """Return the moduli of the cells below `depth`: the fine cells' `mean`, softened."""
        return mean * (1 - _SOFTEST * self.softness[min(depth, 1)].tanh())

    def levels(self, finest: Level) -> list[Level]:
        """Return all the levels, from the finest to the coarsest.

        A coarse value is fixed if any fixed value on the finer level is interpolated from it.
        """
        levels = [finest]
        while (step := coarsening((fine := levels[-1]).grid)) is not None:
            mean, ratio = mapped(fine.modulus, step.average), fine.ratio
            if ratio.numel() > 1:
                ratio = mapped(fine.modulus * ratio, step.average) / mean.where(mean > 0, 1)
            modulus = self.softened(fine, mean, len(levels) - 1) if step.twice else mean
            levels.append(Level(step.coarse, modulus, ratio, mapped(fine.fixed, step.restrict)))
        return levels

    def forward(self, system: System) -> Tensor:
        with full_precision(self.mixing):
            problem, u = system.problem, system.first_guess()
            given = problem.fields.get("poisson_ratio")
            ratio = u.new_full((1,) * 5, vars(system.physics)["poisson_ratio"])
            ratio = ratio if given is None else given * problem.cells
            modulus = problem.in_cells("coefficient") * problem.fractions
            levels = self.levels(Level(system.grid, modulus, ratio, problem.dirichlet))
            cycle, below = self._cycle(levels), None
            depth = first_dense_level([level.inverse for level in levels], len(u))
            if depth < len(levels):
                like = levels[depth].inverse
                matrices = dense_matrices(partial(w_cycle, cycle[depth:]), like.shape, like)
                cycle, below = cycle[:depth], partial(apply_dense, matrices, system.grid.dim)
            unknown, update = problem.unknown.to(u.dtype), torch.zeros_like(u)
            for mixing in self.mixing:
                correction = w_cycle(cycle, -system.gradient(u) * unknown, below)
                u, update = advance(u, update, correction, unknown, mixing)
            # A small grid does not use `softness`, but DDP needs a gradient for every parameter.
            return u + 0 * self.softness.sum()

    def _cycle(self, levels: list[Level]) -> list[CycleLevel]:
        """Return each level's part in a cycle. All of the network's cycles share them."""
        cycle, twice = [], False
        for depth, level in enumerate(levels):
            sweeps = [weight * level.inverse for weight in self.sweeps(depth)]
            step, transfers = coarsening(level.grid), None
            if step is not None:
                restrict = partial(mapped, grid_map=step.restrict)
                transfers = restrict, partial(mapped, grid_map=step.prolong)
            cycle.append(CycleLevel(level.subtract_from, sweeps, sweeps, transfers, twice))
            twice = step is not None and step.twice
        return cycle
