"""A matrix-free multigrid network for elasticity in 3-D."""

from collections.abc import Sequence

import torch
from pydantic import InstanceOf, validate_call
from torch import Tensor, nn

from dcrm._grid.energy.closed_forms import is_hooke
from dcrm._grid.energy.system import System
from dcrm._grid.problem import GROUND, Problem
from dcrm._multigrid.coarsening import coarsening, mapped
from dcrm._multigrid.level import Level
from dcrm._support.errors import InputError
from dcrm._support.options import Count
from dcrm.models._base import Network, full_precision
from dcrm.models._cycles import Cycles, advance
from dcrm.physics import Physics

# Within these limits a level's cycle keeps its spectrum in (0, 2), which two visits need: how far
# a coarse cell is softened, and how far the sweeps over-relax on the finest level and on the rest.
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
    def __init__(self, physics: InstanceOf[Physics], *, cycles: Count = 6) -> None:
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
        if any(GROUND in problem.fields for problem in problems):
            raise InputError("model=solids takes no curved support. Use model=multigrid or modes.")
        return self

    def accelerate(self) -> None:
        """Its levels already run as compiled loops."""

    def sweeps(self, depth: int) -> Tensor:
        """Jacobi weights: the inverse roots of Chebyshev's polynomial of the fourth kind (Lottes,
        Numer. Linear Algebra Appl. 30, 2023), times a learned factor."""
        count = 2 if depth else 3
        angles = torch.arange(count, 0, -1).to(self.mixing) * (torch.pi / (2 * count + 1))
        return (
            1 + _OVER[min(depth, 1)] * self.relaxation[min(depth, 1)].tanh()
        ) / angles.sin() ** 2

    def softened(self, fine: Level, mean: Tensor, depth: int) -> Tensor:
        """The coarse cells' moduli, from the mean of the fine ones'."""
        return mean * (1 - _SOFTEST * self.softness[min(depth, 1)].tanh())

    def levels(self, finest: Level) -> list[Level]:
        """A coarse value is fixed if any fixed one is interpolated from it."""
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
            ratio = u.new_tensor(vars(system.physics)["poisson_ratio"])[(None,) * 5]
            ratio = ratio if given is None else given * problem.cells
            modulus = problem.in_cells("coefficient") * problem.fractions
            levels = self.levels(Level(system.grid, modulus, ratio, problem.dirichlet))
            unknown, update = problem.unknown.to(u.dtype), torch.zeros_like(u)
            for mixing in self.mixing:
                correction = self._visit(levels, 0, -system.gradient(u) * unknown)
                u, update = advance(u, update, correction, unknown, mixing)
            return u + 0 * self.softness.sum()  # a small grid uses none, and DDP wants a gradient

    def _visit(self, levels: list[Level], depth: int, load: Tensor) -> Tensor:
        level, weights = levels[depth], self.sweeps(depth)
        error = weights[0] * level.inverse * load
        for weight in weights[1:]:
            error = error + weight * level.inverse * (load - level.times(error))
        if (step := coarsening(level.grid)) is not None:
            rest = mapped(load - level.times(error), step.restrict)
            coarse = self._visit(levels, depth + 1, rest)
            if step.twice:
                coarse = coarse + self._visit(
                    levels, depth + 1, rest - levels[depth + 1].times(coarse)
                )
            error = error + mapped(coarse, step.prolong)
        for weight in weights:
            error = error + weight * level.inverse * (load - level.times(error))
        return error
