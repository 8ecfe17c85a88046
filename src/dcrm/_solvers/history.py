"""One sample's state at the quadrature points, which its law advances in place."""

import math

import numpy as np
import torch
from torch import Tensor

from dcrm._compiler import forms
from dcrm._compiler.definition import next_state
from dcrm._compiler.unrolling import loop_shape
from dcrm._grid.energy.centres import cell_mean
from dcrm._grid.energy.compiled import cells_of, points_of
from dcrm._grid.energy.system import System
from dcrm._grid.problem import SHARES, Problem
from dcrm._solvers import tolerances
from dcrm._support.aligned import aligned
from dcrm._support.errors import InputError
from dcrm.physics._base import Physics, history_of


def is_single(cells: int, tolerance: float | None, steps: int) -> bool:
    """Whether a state is kept in float32."""
    rounding = steps * float(np.finfo(np.float32).eps)
    return cells >= tolerances.MANY_CELLS and rounding <= tolerances.STATE_ROUNDING * (
        tolerance or 0
    )


class History:
    """`fields` are a problem's, in one array that the compiled loops read and write as it is."""

    def __init__(
        self, physics: Physics, problem: Problem, tolerance: float | None, steps: int
    ) -> None:
        grid, given = problem.grid, {name: problem.fields[name] for name in history_of(physics)}
        counts = [values.shape[1] for values in given.values()]
        dtype = np.float32 if is_single(math.prod(grid.cells), tolerance, steps) else np.float64
        self._laid_out = aligned((sum(counts), *loop_shape(grid)), dtype, zero=True)
        self._all = torch.from_numpy(self._laid_out)[None, :, *map(slice, grid.cells)]
        self.fields = dict(zip(given, self._all.split(counts, 1), strict=True))
        for name, values in given.items():
            self.fields[name].copy_(values.detach())
        self._dim = grid.dim

    @torch.no_grad()
    def advance(self, system: System, u: Tensor) -> None:
        """After a step whose solution is u."""
        law, problem = system.law, system.problem
        terms = law.update if law.compiles_for(u.numel()) else None
        if terms and (not law.is_doubted or law.updates_as_torch_does(points_of(law, problem, u))):
            cells, point = cells_of(law, problem), np.ascontiguousarray(u[0].numpy(), float)
            cells.run(forms.into_points, terms, self._laid_out, arithmetic=np.float64, u=point)
        else:
            found = next_state(system.physics, *system.arguments(u)).flatten(0, 1).movedim(1, 0)
            self._all.copy_(found.where(problem.mask, self._all))
        if not np.isfinite(self._laid_out.sum()):
            raise InputError(
                f"{type(system.physics).__name__}'s update is not finite everywhere. Keep what is "
                "under a root or a fraction's bar above zero, as with a small constant."
            )

    def at_points(self) -> dict[str, Tensor]:
        """Each is (1, components, points, *cells)."""
        return {k: v.unflatten(1, (-1, 2**self._dim)) for k, v in self.fields.items()}

    def by_cell(self, problem: Problem) -> dict[str, Tensor]:
        """Each one's mean over a cell, (1, components, *cells)."""
        shares = problem.fields.get(SHARES)
        return {
            name: cell_mean(values.movedim(0, 2), self._dim, shares)[:, 0].movedim(1, 0).double()
            for name, values in self.at_points().items()
        }
