"""A cheap test, on a solution with plain cells, of whether those cells may have locked.

With the nodes held, incompatible modes would release an energy R from the plain solution. Once the
nodes move too, they release at most R times the cells' `stiffening`. So where that is a small share
of the strain energy, plain cells are as good as enhanced ones, and no second solve is needed.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch.nn import functional

from dcrm._compiler.cells import Cells
from dcrm._compiler.hourglass import locking_energies, stiffening
from dcrm._compiler.laws import Law
from dcrm._grid.problem import SHARES, Problem, compact
from dcrm.physics import NeoHookean

# Energies are compared locally over blocks of this many cells along each axis. That is about the
# thickest member that square cells make too stiff.
_BLOCK = 4
# A strain under this share of the displacement over the grid's size is taken for rounding.
_NO_STRAIN = 1e-6
#: The variance of the rotation over the mean squared strain, in a cantilever of 3 x 1.
SLENDER = 10
# Lambda over mu, beyond which a solid is nearly incompressible: a Poisson's ratio of 0.47.
_INCOMPRESSIBLE = 16


@dataclass(frozen=True)
class Screening:
    #: An estimate, from above, of the share by which plain cells are too stiff.
    excess: float = 0.0
    #: The solution's strain energy, against which a change of energy is measured.
    energy: float = 0.0
    #: Whether its rotations, rigid ones too, are far larger than its strains, as in bending.
    turns: bool = False
    #: Whether the material is nearly incompressible.
    keeps_volume: bool = False


class Screen:
    """The test for one sample of a problem, whose law is a built-in solid."""

    def __init__(self, law: Law, problem: Problem, index: int) -> None:
        def sample(name: str) -> np.ndarray:
            values = problem.fields[name]
            return values.detach().numpy()[index % len(values)]

        physics: Any = law.physics
        self._grid = grid = problem.grid
        fields = {k: sample(k) for k in law.fields.keys() & {"coefficient", "poisson_ratio"}}
        solid = sample("mask")[0] if "mask" in problem.fields else None
        self._cells = Cells(law, grid, fields, problem.by_cell, solid)
        self._fractions = sample(SHARES).mean(0) if SHARES in problem.fields else None
        self._terms = (
            law.fields["coefficient"][0],
            *law.lame,
            float(isinstance(physics, NeoHookean)),
        )
        ratios = {
            k: compact(problem.fields[k]).max()[None] for k in fields.keys() - {"coefficient"}
        }
        lam, mu = (float(torch.as_tensor(v).detach()) for v in physics._lame(ratios, grid.dim))
        self._of_thin_part = self._by_thickness(lam, mu, solid)
        self._keeps_volume = lam > _INCOMPRESSIBLE * mu

    def __call__(self, u: np.ndarray) -> Screening:
        """Test a solution, (components, *nodes)."""
        grid = self._grid
        by_cell = np.zeros((4, *grid.shape))
        self._cells.run(locking_energies, self._terms, by_cell, u=np.ascontiguousarray(u, float))
        if self._fractions is not None:
            by_cell[:, *map(slice, grid.cells)] *= self._fractions
        pool = functional.avg_pool2d if grid.dim == 2 else functional.avg_pool3d
        block = tuple(min(_BLOCK, n) for n in grid.shape)
        sums = pool(torch.from_numpy(by_cell), block, ceil_mode=True, divisor_override=1)
        stored, excess, motion, turning = sums.flatten(1).numpy()
        if not motion.any():
            return Screening()
        stored = stored + motion * (_NO_STRAIN / max(grid.size)) ** 2
        # A thin fin may hold little of the energy, and yet most of the displacement.
        local = np.divide(excess, stored, np.zeros_like(stored), where=stored > 0)
        shares = excess.sum() / stored.sum(), local @ motion / motion.sum(), self._of_thin_part
        energy = float(stored.sum() * np.prod(grid.spacing))
        turns = turning.sum() > SLENDER * stored.sum()
        return Screening(float(max(shares)), energy, turns, self._keeps_volume)

    def _by_thickness(self, lam: float, mu: float, solid: np.ndarray | None) -> float:
        """Return how much too stiff a member of the part's mean thickness would be in bending.

        A taut strip's deflection can matter although bending holds next to none of its energy.
        """
        grid, worst = self._grid, 0.0
        count = np.prod(grid.cells) if solid is None else np.count_nonzero(solid)
        if self._fractions is not None:
            count = self._fractions.sum(where=True if solid is None else solid)
        for axis, height in enumerate(grid.spacing):
            runs: Any = np.prod(grid.cells) / grid.cells[axis] * (not grid.periodic[axis])
            if solid is not None:
                lines = np.moveaxis(solid, axis, 0)
                first = lines[0] > lines[-1] if grid.periodic[axis] else lines[0]
                runs = np.count_nonzero(lines[1:] > lines[:-1]) + np.count_nonzero(first)
            aspect = max(grid.spacing[k] for k in grid.others(axis)) / height
            worst = max(worst, (stiffening(lam, mu, aspect) - 1) * (runs / count) ** 2)
        return worst
