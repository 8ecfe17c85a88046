"""The operator of elasticity in a plane, which never forms its stencil in float64."""

from functools import lru_cache
from itertools import product

import numpy as np
import torch

from dcrm._core.stencil import Stencil
from dcrm._kernels import elasticity, vectors
from dcrm._solvers.operators import Operator, Planes
from dcrm.physics._elasticity import Elasticity, cell_stiffness, stencil_table
from dcrm.physics._linear import LinearSystem
from dcrm.physics._solid import lame


class PlaneElasticity(Operator):
    """For the first sample of a system."""

    def __init__(self, system: LinearSystem, free: np.ndarray) -> None:
        problem, grid, physics = system.problem, system.grid, system.physics
        assert isinstance(physics, Elasticity)
        super().__init__(free, grid.periodic, grid.spacing)
        self._system, self._cells = system, grid.cells
        self._ring = [(0, 0), *((0, int(wraps)) for wraps in grid.periodic)]
        modulus = problem.fields["coefficient"][0].numpy()
        self._moduli = np.empty((4, *grid.cells))
        self._moduli[...] = (
            modulus
            if "coefficient" in problem.by_cell
            else [
                self._extended(modulus)[0, i : i + grid.cells[0], j : j + grid.cells[1]]
                for i, j in product((0, 1), repeat=2)
            ]
        )
        if "mask" in problem.fields:
            self._moduli *= problem.fields["mask"][0].numpy()
        given = problem.fields.get("poisson_ratio")
        self._lame = lame(
            physics, physics.poisson_ratio if given is None else given[0, 0].numpy(), 2
        )
        self._by_cell = [np.full(grid.cells, constant) for constant in self._lame]
        self._edges, self._across = np.empty(8 * elasticity.CHUNK), physics.plane == "strain"

    def _extended(self, u: np.ndarray) -> np.ndarray:
        return np.pad(u, self._ring, "wrap") if any(self.periodic) else u

    def _zeros(self, count: int) -> np.ndarray:
        return np.zeros((count, self._cells[0] + 1, self._cells[1] + 1))

    def _folded(self, sums: np.ndarray) -> np.ndarray:
        """The transpose of `_extended`."""
        if self.periodic[0]:
            sums[:, 0] += sums[:, -1]
        if self.periodic[1]:
            sums[:, :, 0] += sums[:, :, -1]
        return np.ascontiguousarray(sums[:, : self.shape[0], : self.shape[1]])

    def _subtract_forces(self, out: np.ndarray, u: np.ndarray) -> None:
        forces = self._zeros(2) if any(self.periodic) else out
        elasticity.forces(
            forces, self._extended(u), self._moduli, *self._by_cell, *self.spacing, self._edges
        )
        if forces is not out:
            out += self._folded(forces)

    def body_load(self, force: np.ndarray) -> np.ndarray:
        load, shares = self._zeros(2), (self._moduli[0] > 0) * self._system.grid.corner_volume
        elasticity.body_load(load, np.require(self._extended(force), float, ["C", "W"]), shares)
        return self._folded(load)

    def derived(self, u: np.ndarray) -> dict[str, np.ndarray]:
        """As `Elasticity` defines them."""
        sums, scratch = self._zeros(4), np.empty((4, self._cells[1]))
        elasticity.stresses(
            sums,
            self._extended(u),
            self._moduli,
            *self._by_cell,
            *self.spacing,
            self._across,
            scratch,
        )
        sums = self._folded(sums)
        elasticity.average(
            sums.reshape(4, -1), self._system.problem.touching[0].numpy().astype(float).ravel()
        )
        return {"stress": sums[:3], "von_mises": sums[3:]}

    def defect(self, start: np.ndarray | None, u: np.ndarray, out: np.ndarray) -> float:
        out[...] = 0 if start is None else start
        self._subtract_forces(out, u)
        return vectors.keep(out, self.free, u)

    def norm_squared(self, u: np.ndarray) -> float:
        forces = np.zeros_like(u)
        self._subtract_forces(forces, u)
        return -float(np.vdot(u, forces))

    def in_torch(self) -> Stencil:
        return self._system.operator.restricted_to(torch.from_numpy(self.free)[None])

    def write_stencil(self, planes: Planes) -> float:
        scale, (cx, cy) = float(self._moduli.max()) or 1.0, self._cells
        lam, mu = self._lame
        parts = [lam, mu] if np.ndim(lam) else [1.0]
        values = np.zeros((4 * len(parts), cx + 2, cy + 2), np.float32)
        for own, part in zip(np.split(values, len(parts)), parts, strict=True):
            np.multiply(self._moduli, part / scale, out=own[:, 1:-1, 1:-1])
        if self.periodic[0]:
            values[:, 0] = values[:, cx]
        if self.periodic[1]:
            values[:, :, 0] = values[:, :, cy]
        table = _table(self.spacing, None if np.ndim(lam) else (lam, mu))
        free = np.pad(self.free, ((0, 0), (1, 1), (1, 1)), "wrap")
        for ((i, j), c, d), plane in planes.items():
            elasticity.weigh(plane, table[i, j, c, d], values, self.free[c], free[d], i, j)
        return scale


@lru_cache(maxsize=16)
def _table(spacing: tuple[float, ...], constants: tuple[float, float] | None) -> np.ndarray:
    """With no constants, it takes the moduli times lambda and then the moduli times mu."""
    cell = cell_stiffness(spacing)
    cell = np.concatenate(cell) if constants is None else np.tensordot(constants, cell, 1)
    return stencil_table(cell).reshape(3, 3, 2, 2, 4, -1).astype(np.float32)
