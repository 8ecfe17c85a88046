"""Elasticity under a unit strain, on multilinear cells."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import Self

import numpy as np
import torch
from torch import Tensor

from dcrm._core.elements import gradient_at_centres
from dcrm._core.grid import Grid, at
from dcrm._core.pieces import Pieces
from dcrm._core.stencil import Stencil
from dcrm._effective.loading import Loading, carrying
from dcrm._intake.arrays import assembled, without_voids
from dcrm._solvers.certificate import Estimator
from dcrm._solvers.cycles import Multigrid
from dcrm._solvers.estimators import by_unit_material
from dcrm._solvers.inverses import InverseCache
from dcrm._solvers.operators import Operator
from dcrm._solvers.plane_elasticity import PlaneElasticity
from dcrm._solvers.preconditioner import Preconditioner
from dcrm.physics._elasticity import Elasticity, cell_stiffness, stress_of
from dcrm.physics._linear import LinearSystem, discretise_linear
from dcrm.physics._solid import VOIGT, lame


@dataclass(frozen=True, eq=False)
class _Cells:
    """The stiffness cell by cell, which takes a hundredth of a stencil's memory."""

    grid: Grid
    #: Lamé's constants, each of the cells' shape or one number.
    lam: Tensor
    mu: Tensor

    def corners(self, u: Tensor, strain: Tensor | None = None) -> Tensor:
        """The displacements of each cell's corners, (corners x components, *cells)."""
        values = torch.stack(self.grid.corners(u[0]))
        values[1:] -= values[0]  # so that a large common value costs no digits
        values[0] = 0
        if strain is not None:
            offsets = strain.new_tensor(list(product(*((0, h) for h in self.grid.spacing))))
            values += (offsets @ strain)[(..., *[None] * self.grid.dim)]
        return values.flatten(0, 1)

    def forces(self, corners: Tensor) -> Tensor:
        matrices = cell_stiffness(self.grid.spacing).sum(1).swapaxes(2, 3)
        of_lam, of_mu = (
            torch.tensordot(m, corners, 1)
            for m in corners.new_tensor(matrices).reshape(2, len(corners), -1)
        )
        return of_lam.mul_(self.lam).addcmul_(of_mu, self.mu)

    def times(self, u: Tensor, strain: Tensor | None = None) -> Tensor:
        forces = self.forces(self.corners(u, strain))
        return self.grid.gather(forces.split(self.grid.dim))[None]


class _CellOperator(Operator):
    def __init__(self, cells: _Cells, free: Tensor, system: Callable[[], LinearSystem]) -> None:
        super().__init__(free[0].contiguous().numpy(), cells.grid.periodic, cells.grid.spacing)
        self._cells, self._system = cells, system

    def defect(self, start: np.ndarray | None, u: np.ndarray, out: np.ndarray) -> float:
        forces = self._cells.times(torch.from_numpy(u)[None])[0].numpy()
        np.multiply((0 if start is None else start) - forces, self.free, out=out)
        return float(np.vdot(u, out))

    def in_torch(self) -> Stencil:
        return self._system().operator.restricted_to(torch.from_numpy(self.free)[None])


class Straining(Loading):
    """A mean strain of 1 in one of Voigt's components.

    In a periodic cell, the others are 0. Between faces it is a tensile test: the two faces move
    along their normal and slide freely, and the other sides are free.
    """

    def __init__(
        self,
        physics: Elasticity,
        grid: Grid,
        modulus: Tensor,
        ratio: Tensor,
        pieces: Pieces,
        direction: int,
    ) -> None:
        self.physics, self.grid, self._ratio = physics, grid, ratio
        self.volume = math.prod(grid.size)
        self._periodic, self._solid = any(grid.periodic), bool((modulus > 0).all())
        (i, j), strain = VOIGT[grid.dim][direction], np.zeros((grid.dim, grid.dim))
        strain[i, j] = strain[j, i] = 1 if i == j else 0.5
        self._strain = torch.from_numpy(strain)
        self.carrying = carrying(pieces, strain, None if self._periodic else i)
        self._modulus = modulus * torch.from_numpy(self.carrying)
        self._cells = _Cells(
            grid, *((self._modulus * unit)[0, 0] for unit in lame(physics, ratio, grid.dim))
        )

        self._fixed = torch.zeros(1, grid.dim, *grid.shape, dtype=torch.bool)
        if not self._periodic:
            self._fixed[0, i].movedim(i, 0)[[0, -1]] = True
            if self._solid:  # just enough pins to stop it sliding and turning
                first, *second = grid.others(i)
                self._fixed[at(*[0] * grid.dim)] = True
                self._fixed[at(second, *[-(axis == first) for axis in range(grid.dim)])] = True
        unknown = grid.around(torch.from_numpy(self.carrying)) & ~self._fixed
        self.operator = (
            PlaneElasticity(self._system(), unknown[0].contiguous().numpy())
            if grid.dim == 2
            else _CellOperator(self._cells, unknown, self._system)
        )

    def _system(self) -> LinearSystem:
        modulus, mask = without_voids(self._modulus, None)
        zero = modulus.new_zeros(()).expand(self._fixed.shape)
        fields = {"source": zero, "boundary": zero, "boundary_type": self._fixed.to(torch.int8)}
        fields |= {"coefficient": modulus, "poisson_ratio": self._ratio.expand_as(modulus)}
        fields |= {} if self._solid else {"mask": mask}
        problem = assembled(self.grid, fields, frozenset({"coefficient", "poisson_ratio"}))
        return discretise_linear(self.physics, problem)

    def residual(self, u: np.ndarray, out: np.ndarray) -> None:
        forces = self._cells.times(torch.from_numpy(u)[None], self._strain)[0].numpy()
        np.multiply(-forces, self.operator.free, out=out)

    def product(self, u: np.ndarray, other: Self, v: np.ndarray) -> float:
        own, others = (
            self._cells.corners(torch.from_numpy(w)[None], load._strain)
            for w, load in ((u, self), (v, other))
        )
        work = self._cells.forces(own).mul_(others).sum(0).numpy()
        return float(work[other.carrying].sum()) / self.volume

    def preconditioner(self, network: Multigrid | None) -> Preconditioner:
        """A volume's stencil takes much memory, which a periodic cell can do without."""
        if not self._periodic or network is not None or self.grid.dim == 2:
            return super().preconditioner(network)

        def apply(residual: np.ndarray, out: np.ndarray) -> None:
            np.multiply(self._mean_inverse(residual)[0].numpy(), self.operator.free, out=out)

        return Preconditioner(self.operator, apply)

    def estimator(self) -> Estimator | None:
        if not self._solid:
            return None
        if not self._periodic:
            return by_unit_material(self._system(), InverseCache())
        # The mean material's stress balances the residual. Its complementary energy in the real
        # one is the energy of a material whose bulk and shear moduli are mean^2 / real.
        cells, share = self._cells, 2 / self.grid.dim
        bulk, mu = (m.mean() ** 2 / m for m in (cells.lam + share * cells.mu, cells.mu))
        dual = _Cells(self.grid, bulk - share * mu, mu)

        def bound(residual: np.ndarray) -> float:
            z = self._mean_inverse(residual)
            return max(0.0, float((z * dual.times(z)).sum()))

        return bound

    @cached_property
    def _compliance(self) -> Tensor:
        """The inverse of the mean material's stiffness, for each wave."""
        dim, origin = self.grid.dim, (0,) * self.grid.dim
        mean = _Cells(self.grid, self._cells.lam.mean(), self._cells.mu.mean())
        columns = []
        for component in range(dim):
            impulse = torch.zeros(self._fixed.shape, dtype=torch.float64)
            impulse[(0, component, *origin)] = 1
            columns.append(torch.fft.rfftn(mean.times(impulse)[0], dim=tuple(range(-dim, 0))).real)
        stiffness = torch.stack(columns).movedim((0, 1), (-2, -1))
        stiffness[origin] = torch.eye(dim)
        compliance = stiffness.inverse()
        compliance[origin] = 0
        return compliance.movedim((-2, -1), (0, 1)).contiguous()

    def _mean_inverse(self, residual: np.ndarray) -> Tensor:
        axes = tuple(range(-self.grid.dim, 0))
        waves = (
            self._compliance * torch.fft.rfftn(torch.from_numpy(residual)[None], dim=axes)
        ).sum(1)
        return torch.fft.irfftn(waves, self.grid.shape, axes)[None]

    def fields(self, u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        grid, nodal = self.grid, torch.from_numpy(u)[None]
        axes = [
            (torch.arange(n) + 0.5).double() * h
            for n, h in zip(grid.cells, grid.spacing, strict=True)
        ]
        affine = torch.tensordot(self._strain, torch.stack(torch.meshgrid(*axes, indexing="ij")), 1)
        gradient = (
            gradient_at_centres(nodal, grid)[:, :, 0] + self._strain[(..., *[None] * grid.dim)]
        )
        stress = stress_of(gradient, self._cells.lam, self._cells.mu)
        return (grid.centres(nodal)[0] + affine).numpy() * self.carrying, stress.numpy()
