"""The levels of `SolidMultigrid`, run by Hooke's compiled loop."""

from typing import Any

import numpy as np

from dcrm._compiler import forms
from dcrm._compiler.cells import Cells
from dcrm._compiler.laws import law_of
from dcrm._grid.grid import Grid
from dcrm._multigrid.aggregates import RigidAggregates
from dcrm._multigrid.coarsening import coarsening
from dcrm._multigrid.kernels import transfers
from dcrm._multigrid.level import Level
from dcrm._support import vectors
from dcrm._support.aligned import aligned
from dcrm._support.threads import spread
from dcrm.physics import Elasticity


def elastic_cells(physics: Elasticity, grid: Grid, modulus: np.ndarray, ratio: np.ndarray) -> Cells:
    """With no body force. A cell whose modulus is zero is skipped."""
    fields = {"coefficient": modulus, "poisson_ratio": ratio}
    fields = {name: np.broadcast_to(values, (1, *grid.cells)) for name, values in fields.items()}
    law = law_of(physics, grid.dim, frozenset(fields))
    return Cells(law, grid, fields, fields.keys(), fields["coefficient"][0] > 0)


class Hierarchy:
    """One level, and all below it. `scratch` is a vector in float32 that it may overwrite."""

    def __init__(
        self,
        levels: list[Level],
        sweeps: list[np.ndarray],
        cells: Cells | None = None,
        scratch: np.ndarray | None = None,
    ) -> None:
        level, shape = levels[0], (3, *levels[0].grid.shape)
        material = level.modulus[0].numpy(), level.ratio[0].numpy()
        self._cells = cells or elastic_cells(Elasticity(), level.grid, *material)
        self._sweeps, self._step = sweeps[0] / np.float32(level.top), coarsening(level.grid)
        self._rest = aligned(shape, np.float32) if scratch is None else scratch
        self._bound: tuple[Any, Any] = None, None
        self._inverse = inverse = aligned(shape, np.float32, zero=True)
        self._cells.run(forms.diagonal, (self._cells.law.density,), inverse)
        spread(
            transfers.invert,
            inverse.size,
            inverse.size,
            inverse.ravel(),
            level.fixed.numpy().ravel(),
        )
        if self._step is not None:
            self._coarse, below = Hierarchy(levels[1:], sweeps[1:]), self._step.coarse.shape
            self._load, self._error = aligned((2, 3, *below), np.float32)
            self._rows = aligned((3, *below[:2], shape[-1]), np.float32)

    def aggregates(self) -> RigidAggregates | None:
        return RigidAggregates.of(self._cells, self._inverse)

    def __call__(
        self,
        load: np.ndarray,
        error: np.ndarray,
        aggregates: RigidAggregates | None = None,
        *,
        first: bool = True,
    ) -> None:
        """One cycle, from zero if it is the `first`, and else from `error` as the last left it.

        The correction from any `aggregates` is added to the coarse grid's.
        """
        rest, step, size = self._rest, self._step, load.size
        flat = tuple(v.reshape(3, -1) for v in (error, rest, load)), self._inverse.reshape(3, -1)
        if error is not self._bound[0]:
            law = (self._cells.law.density,)
            self._bound = error, self._cells.prepared(forms.hessian_product, law, rest, v=error)
        subtract = self._bound[1]
        if first:
            spread(transfers.relax, size // 3, size, *flat, self._sweeps[0], True)
        for weight in self._sweeps[int(first) :]:
            subtract(transfers.relax, *flat, weight, False)
        if step is not None:
            subtract()
            rows, count, coarse = self._rows, self._rows.shape[1], self._error
            spread(transfers.across, count, size, rows, rest, *step.restrict[:2], False)
            spread(transfers.along, count, size, self._load, rows, step.restrict[2])
            self._coarse(self._load, coarse)
            if step.twice:
                self._coarse(self._load, coarse, first=False)
            spread(transfers.along, count, size, rows, coarse, step.prolong[2])
            spread(transfers.across, load.shape[1], size, error, rows, *step.prolong[:2], True)
            if aggregates is not None:
                aggregates.correct(rest, error)
            vectors.fill(rest, load)
        for weight in self._sweeps:
            subtract(transfers.relax, *flat, weight, False)
