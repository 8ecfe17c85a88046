"""The cell problem of any quadratic law: a unit mean gradient, on multilinear cells."""

import math
from functools import cached_property, partial
from typing import Self

import numpy as np
import torch

from dcrm._api.effective.cell_problem import CellProblem
from dcrm._api.effective.hooke import by_mean_material
from dcrm._api.effective.material import Material
from dcrm._compiler.cells import Cells
from dcrm._grid.cell_operator import CellOperator
from dcrm._grid.components import ConnectedComponents
from dcrm._grid.energy.closed_forms import is_hooke
from dcrm._grid.stencil import Stencil
from dcrm._solvers import tolerances
from dcrm._solvers.certificate import Estimator
from dcrm._solvers.estimators import by_unit_material
from dcrm._solvers.set_up import exact_set_up
from dcrm._support import vectors


class Body:
    """The percolating cells and what holds them, which the loads of a periodic cell may share."""

    def __init__(self, material: Material, solid: np.ndarray, dtype: type, load: int) -> None:
        self.material, self.cells = material, material.cells(solid, dtype)
        free, self.supports = material.free(solid, load), material.supports(load)
        # It holds no reference to this body, whose memory would then wait for the collector.
        self._system = system = partial(material.system, self.cells.fields, solid, free)

        def assemble() -> Stencil:
            anywhere = np.random.default_rng(0).uniform(size=(1, *free.shape))  # but not at a kink
            return system().hessian(torch.from_numpy(anywhere))

        self.operator = CellOperator(self.cells, free, assemble, None, dtype)

    @cached_property
    def estimator(self) -> Estimator | None:
        if not (is_hooke(self.material.physics) and self.material.solid.all()):
            return None
        if all(self.cells.grid.periodic):
            return by_mean_material(self.cells)
        return by_unit_material(self._system(), exact_set_up)


class GradientProblem(CellProblem):
    """For a tensor, the load's other components are 0. Between faces it is a tensile test:
    the two faces move along their normal, and the other sides are free or periodic.

    `last` is another load, whose body is used if it is the same.
    """

    resolution = tolerances.STRAIN_RESOLUTION

    def __init__(
        self,
        material: Material,
        pieces: ConnectedComponents,
        direction: int,
        dtype: type,
        last: Self | None = None,
    ) -> None:
        self.volume, self.strain = math.prod(material.grid.size), material.unit_gradients[direction]
        self.percolating = material.loaded(pieces, direction)
        alike = last and (last.operator.dtype, last.body.supports) == (
            dtype,
            material.supports(direction),
        )
        if last and alike and (last.percolating == self.percolating).all():
            self.body: Body = last.body
        else:
            if last:  # it may hold a hierarchy of its own
                vars(last.body).pop("estimator", None)
            self.body = Body(material, self.percolating, dtype, direction)
        self.operator = self.body.operator

    def residual(self, u: np.ndarray, out: np.ndarray) -> None:
        vectors.fill(out, None)
        self.norm = self.body.cells.product(out, u, mean_gradient=self.strain)
        vectors.keep(out, self.operator.free, out)
        vars(self).setdefault("first", self.norm)  # CG starts from zero

    def evaluate(self, u: np.ndarray, residual: np.ndarray) -> float:
        self.residual(u, residual)
        return self.norm

    def energy(self, u: np.ndarray) -> float:
        return self.body.cells.product(self.operator.work, u, mean_gradient=self.strain)

    def product(self, u: np.ndarray, other: Self, v: np.ndarray) -> float:
        cells, work = self.body.cells, self.operator.work
        if other.body is not self.body:
            cells = self.body.material.cells(self.percolating & other.percolating, u.dtype.type)
        plus = cells.product(work, u + v, mean_gradient=self.strain + other.strain)
        return (plus - cells.product(work, u - v, mean_gradient=self.strain - other.strain)) / 4

    def mean_response(self, u: np.ndarray) -> np.ndarray:
        """It is the first moment of the nodal forces, over the volume."""
        grid, forces = self.body.cells.grid, self.operator.work
        vectors.fill(forces, None)
        self.body.cells.product(forces, u, mean_gradient=self.strain)
        moments = [
            forces.sum(tuple(1 + other for other in grid.others(axis)), float) @ (h * np.arange(n))
            for axis, (n, h) in enumerate(zip(grid.shape, grid.spacing, strict=True))
        ]
        return np.tensordot(self.body.material.unit_gradients, np.transpose(moments)) / -self.volume

    def estimator(self) -> Estimator | None:
        return self.body.estimator

    def fields(self, u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        cells, u = self.body.cells, u.astype(float)
        strained = Cells(
            cells.law, cells.grid, cells.fields, cells.fields, cells.solid, self.strain
        )
        nominal = strained.means(cells.law.response, u)
        return self.body.material.at_centres(u, self.strain, nominal, self.percolating)
