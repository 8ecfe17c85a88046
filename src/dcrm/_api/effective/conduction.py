"""Conduction under a unit gradient, by either scheme, as a network of conductances."""

import math
from collections.abc import Iterator
from typing import Literal, Self

import numpy as np
import torch

from dcrm._api.effective.cell_problem import CellProblem
from dcrm._api.effective.material import Material
from dcrm._grid.components import ConnectedComponents, find_components
from dcrm._grid.elements import gradient_at_centres
from dcrm._grid.kernels import conductances, links
from dcrm._grid.kernels.links import Conductances, as_volume, in_three
from dcrm._grid.operators import LinkOperator, link_factors
from dcrm._solvers.certificate import Estimator
from dcrm._support import threads

Scheme = Literal["volumes", "nodes"]


class ConductionProblem(CellProblem):
    """The potential falls along `direction` with a mean slope of 1, to zero at the far face.

    The first guess is the best that depends on that coordinate alone, so it solves any laminate.
    Unless that axis is periodic, the first and the last layer of u are the fixed faces. Under
    uniform conditions so are those along every axis, and the first guess is linear.
    Conductivities are those `along` each axis over `scale`, and the links hold them as `dtype`.
    """

    operator: LinkOperator
    effectivity = 2.0

    def __init__(
        self, material: Material, pieces: ConnectedComponents, direction: int, dtype: type
    ) -> None:
        self.grid, self._along = grid, along = material.grid, material.along
        self.direction, self._scale = direction, np.float64(material.scale)
        self.volume, self.percolating = math.prod(grid.size), material.loaded(pieces, direction)
        #: The axes whose faces are fixed.
        self._held = [axis for axis, faces in enumerate(material.supports(direction)) if any(faces)]
        self._network = conductances.by_axis(lambda cells: self._links(cells, dtype), along)
        free = conductances.linked(self._network).reshape(1, *self._shape)
        for axis in self._held:
            free[0].swapaxes(0, axis)[[0, -1]] = False
        isotropic = all(cells is along[0] for cells in along)
        self.operator = LinkOperator(self._network, free, grid, isotropic=isotropic)
        layers = self.operator.by_axis[direction].sum(tuple(grid.others(direction))).astype(float)
        resistances = np.divide(1, layers, np.zeros_like(layers), where=layers > 0)
        resistances = self._lengths if self._held[1:] else resistances
        self._drops = resistances * (grid.size[direction] / (resistances.sum() or 1))
        self.first = float(layers @ self._drops**2)

    @property
    def _shape(self) -> tuple[int, ...]:
        """Of the network's nodes."""
        raise NotImplementedError

    @property
    def _lengths(self) -> np.ndarray:
        """Of each layer of links between fixed faces, in cells."""
        raise NotImplementedError

    def _links(self, cells: np.ndarray, dtype: type) -> Conductances:
        raise NotImplementedError

    def _inside(self, border: int) -> tuple[slice, ...]:
        """The cells' places in the network, which may have so many layers beyond a fixed face."""
        starts = [border * (axis in self._held) for axis in range(self.grid.dim)]
        return tuple(map(slice, starts, np.add(starts, self.grid.cells)))

    def _placed(self, cells: np.ndarray, dtype: type, border: int) -> np.ndarray:
        """The conductivities of the percolating cells, in an array of the network's shape."""
        values: np.ndarray = np.zeros(self._shape, dtype)
        conductances.place(values[self._inside(border)], cells, 1 / self._scale, self.percolating)
        return values

    def _spread(self, layers: np.ndarray) -> np.ndarray:
        return layers.reshape(-1, *[1] * (self.grid.dim - 1 - self.direction))

    def _falls(self, u: np.ndarray) -> Iterator[np.ndarray]:
        """For each axis, how far the whole potential falls along each link."""
        for axis in range(self.grid.dim):
            fall = np.subtract(u[0], np.roll(u[0], -1, axis), dtype=float)
            yield fall + self._spread(self._drops) if axis == self.direction else fall

    def _potential(self) -> np.ndarray:
        """The first guess, on each layer."""
        return self.grid.size[self.direction] + self._drops - self._drops.cumsum()

    def _all_drops(self) -> tuple[np.ndarray, ...]:
        drops = [
            self._drops if k == self.direction else np.zeros(n) for k, n in enumerate(self._shape)
        ]
        return in_three(drops, np.zeros(1))

    def residual(self, u: np.ndarray, out: np.ndarray) -> None:
        out, u = as_volume(out, self.grid.dim), as_volume(u, self.grid.dim)
        given = self._network, self.operator.free_volume, self._all_drops()
        threads.spread(links.driven_residual, len(u), u.size, out, u, *given)

    def energy(self, u: np.ndarray) -> float:
        return links.energy(as_volume(u, self.grid.dim), self._network, self._all_drops())

    def product(self, u: np.ndarray, other: Self, v: np.ndarray) -> float:
        terms = zip(
            self.operator.by_axis,
            other.operator.by_axis,
            self._falls(u),
            other._falls(v),
            strict=True,
        )
        return sum(float(np.vdot(a * np.minimum(g, h), b)) for g, h, a, b in terms)

    def mean_response(self, u: np.ndarray) -> np.ndarray:
        links = zip(self.operator.by_axis, self._falls(u), self.grid.spacing, strict=True)
        return np.array([h * (g * fall).sum() for g, fall, h in links]) / self.volume

    def estimator(self) -> Estimator:
        equilibration = threads.start(lambda: self.operator.equilibration, self.operator.free.size)
        return lambda residual: equilibration().energy(residual, self._network)

    def fields(self, u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        potential, flux = self._in_cells(u)
        idle = np.zeros(())
        if len(self._held) == 1:  # a piece that touches only the first face has its potential
            pieces = self._pieces()
            idle = self.grid.size[self.direction] * pieces.cells_of(
                pieces.touching(self.direction, 0)
            )
        return np.where(self.percolating, potential, idle)[None], flux * self.percolating

    def _pieces(self) -> ConnectedComponents:
        return find_components(
            self._along[0] > 0, self.grid.periodic, by_corners=isinstance(self, Nodes)
        )

    def _in_cells(self, u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        raise NotImplementedError


class Volumes(ConductionProblem):
    """Unknowns at the cells' centres, joined by the harmonic mean of their two cells."""

    @property
    def _shape(self) -> tuple[int, ...]:
        return tuple(n + 2 * (axis in self._held) for axis, n in enumerate(self.grid.cells))

    @property
    def _lengths(self) -> np.ndarray:
        return np.r_[0.5, np.ones(self.grid.cells[self.direction] - 1), 0.5, 0]

    def _links(self, cells: np.ndarray, dtype: type) -> Conductances:
        values = self._placed(cells, dtype, 1)
        for axis in self._held:  # a layer with no resistance puts each face half a cell away
            values.swapaxes(0, axis)[[0, -1]] = np.inf
        network = conductances.across_faces(
            as_volume(values, self.grid.dim), link_factors(self.grid)
        )
        for axis, g in enumerate(network[:: 4 - self.grid.dim]):
            g = g.reshape(self._shape)
            if not self.grid.periodic[axis]:
                g.swapaxes(0, axis)[-1] = 0
            for other in {*self._held} - {axis}:
                g.swapaxes(0, other)[[0, -1]] = 0
        return network

    def _in_cells(self, u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        fluxes, spacing = [], self.grid.spacing
        for axis, (fall, g) in enumerate(zip(self._falls(u), self.operator.by_axis, strict=True)):
            flow = fall * g
            fluxes.append(
                (flow + np.roll(flow, 1, axis)) * spacing[axis] / (2 * math.prod(spacing))
            )
        inside, potential = self._inside(1), u[0] + self._spread(self._potential())
        return potential[inside], np.stack([flux[inside] for flux in fluxes])


class Nodes(ConductionProblem):
    """Unknowns at the cells' corners, joined by the mean of the cells beside each edge."""

    @property
    def _shape(self) -> tuple[int, ...]:
        return self.grid.shape

    @property
    def _lengths(self) -> np.ndarray:
        return np.r_[np.ones(self.grid.cells[self.direction]), 0]

    def _links(self, cells: np.ndarray, dtype: type) -> Conductances:
        return conductances.along_edges(
            as_volume(self._placed(cells, dtype, 0), self.grid.dim), link_factors(self.grid)
        )

    def _in_cells(self, u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        count, nodal = self.grid.cells[self.direction], torch.from_numpy(u)[None].double()
        drops = self._drops[:count]
        gradient = gradient_at_centres(nodal, self.grid)[0, :, 0].numpy()
        gradient[self.direction] -= self._spread(drops) / self.grid.spacing[self.direction]
        guess = self._spread(self._potential()[:count] - drops / 2)
        flux = np.stack(self._along) / -self._scale * gradient
        return self.grid.centres(nodal)[0, 0].numpy() + guess, flux
