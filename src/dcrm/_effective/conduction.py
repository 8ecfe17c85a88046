"""Conduction under a unit gradient, by either scheme, as a network of conductances."""

import math
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Literal, Self

import numpy as np
import torch
from torch import Tensor

from dcrm._core.elements import gradient_at_centres
from dcrm._core.grid import Grid, along, pad_axis
from dcrm._core.links import Links
from dcrm._core.pieces import Pieces
from dcrm._effective.loading import Loading, carrying, touching
from dcrm._solvers.estimators import SpanningTree
from dcrm.physics._poisson import edge_conductances

Scheme = Literal["volumes", "nodes"]


class Conducting(Loading):
    """The potential falls along `direction` with a mean slope of 1, to zero at the far face.

    The first guess is the best that depends on that coordinate alone, so it solves any laminate.
    Unless the grid is periodic, the first and the last layer of u are the fixed faces.
    """

    def __init__(self, grid: Grid, cells: Tensor, pieces: Pieces, direction: int) -> None:
        self.grid, self.direction, self._pieces = grid, direction, pieces
        self.spacing, self.volume = grid.spacing, math.prod(grid.size)
        self._dim, self._periodic = direction - grid.dim, any(grid.periodic)
        axis = None if self._periodic else direction
        self._cells = cells
        self.carrying = torch.from_numpy(carrying(pieces, np.eye(grid.dim)[direction], axis))
        conductances = self._conductances(cells * self.carrying)
        ground = conductances[0].new_zeros(()).expand_as(conductances[0])
        self._links = Links(tuple(conductances), ground, grid.periodic)
        self.unknown = self._links.diagonal() > 0
        if not self._periodic:
            self.unknown.movedim(self._dim, 0)[[0, -1]] = False
        layers = conductances[direction][0, 0].sum(grid.others(direction))
        resistances = torch.where(layers > 0, 1 / layers, 0.0)
        self._drops = resistances * (grid.size[direction] / (float(resistances.sum()) or 1))

    def _conductances(self, cells: Tensor) -> list[Tensor]:
        raise NotImplementedError

    def _falls(self, u: Tensor) -> Iterator[Tensor]:
        """For each axis, how far the whole potential falls along each link."""
        for dim in range(-self.grid.dim, 0):
            fall = u - u.roll(-1, dim)
            yield fall.add_(along(self._drops, dim)) if dim == self._dim else fall

    def _potential(self) -> Tensor:
        """The first guess, on each layer."""
        return self.grid.size[self.direction] + self._drops - self._drops.cumsum(0)

    @cached_property
    def _operator(self) -> Links:
        return self._links.restricted_to(self.unknown)

    def operator(self) -> Links:
        return self._operator

    def times(self, u: Tensor) -> Tensor:
        return self._operator.subtract_from(self._links.ground, u).neg_()

    def residual(self, u: Tensor) -> Tensor:
        residual = torch.zeros_like(u)
        for dim, fall in enumerate(self._falls(u), -self.grid.dim):
            flow = fall.mul_(self._links.conductances[dim])
            residual += flow.roll(1, dim).sub_(flow)
        return residual.mul_(self.unknown)

    def product(self, u: Tensor, other: Self, v: Tensor) -> float:
        terms = zip(
            self._links.conductances,
            other._links.conductances,
            self._falls(u),
            other._falls(v),
            strict=True,
        )
        return sum(float(a.mul_(b).mul_(g.minimum(h)).sum()) for g, h, a, b in terms) / self.volume

    def estimator(self) -> Callable[[Tensor], Tensor]:
        return SpanningTree(self._operator)

    def fields(self, u: Tensor) -> tuple[Tensor, Tensor]:
        potential, flux = self._in_cells(u)
        idle = potential.new_zeros(())
        if not self._periodic:  # a piece that touches only the first face has its potential
            inlet = touching(self._pieces, self.direction, 0)[self._pieces.labels]
            idle = self.grid.size[self.direction] * torch.from_numpy(inlet).double()
        return torch.where(self.carrying, potential[0], idle), flux * self.carrying

    def _in_cells(self, u: Tensor) -> tuple[Tensor, Tensor]:
        raise NotImplementedError


class Volumes(Conducting):
    """Unknowns at the cells' centres, joined by the harmonic mean of their two cells."""

    def _conductances(self, cells: Tensor) -> list[Tensor]:
        # A layer with no resistance beyond each fixed face puts that face half a cell away.
        resistivity = pad_axis(1 / cells, self._dim, *[int(not self._periodic)] * 2)
        conductances = []
        for dim, h in enumerate(self.spacing, -self.grid.dim):
            series = resistivity + resistivity.roll(-1, dim)
            g = torch.where(series > 0, 2 * math.prod(self.spacing) / h**2 / series, 0.0)
            if not self._periodic:
                g.select(dim, -1).zero_()
            conductances.append(g)
        return conductances

    def _in_cells(self, u: Tensor) -> tuple[Tensor, Tensor]:
        fluxes = []
        for dim, fall in enumerate(self._falls(u), -self.grid.dim):
            flow = fall * self._links.conductances[dim]
            fluxes.append(
                (flow + flow.roll(1, dim)) * self.spacing[dim] / (2 * math.prod(self.spacing))
            )
        inside = self._dim, int(not self._periodic), self.grid.cells[self.direction]
        potential = u + along(self._potential(), self._dim)
        return potential.narrow(*inside), torch.cat(fluxes, 1)[0].narrow(*inside)


class Nodes(Conducting):
    """Unknowns at the cells' corners, joined by the mean of the cells beside each edge."""

    def _conductances(self, cells: Tensor) -> list[Tensor]:
        edges = enumerate(edge_conductances(self.grid, cells))
        return [self.grid.to_end(g, axis, 0) for axis, g in edges]

    def _in_cells(self, u: Tensor) -> tuple[Tensor, Tensor]:
        count = self.grid.cells[self.direction]
        drops = self._drops[:count]
        gradient = gradient_at_centres(u, self.grid)[0, :, 0]
        gradient[self.direction] -= along(drops, self._dim) / self.spacing[self.direction]
        guess = along(self._potential()[:count] - drops / 2, self._dim)
        return self.grid.centres(u) + guess, -self._cells[0] * gradient
