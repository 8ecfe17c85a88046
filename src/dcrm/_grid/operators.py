"""One sample's operator on NumPy arrays, as the iterations on a CPU need it."""

import copy
import math
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from typing import Self

import numpy as np
import torch
from scipy import sparse

from dcrm._grid.grid import Grid
from dcrm._grid.kernels import conductances, links
from dcrm._grid.kernels.equilibration import EquilibratedFlux
from dcrm._grid.kernels.links import Conductances, as_volume, constant, in_three
from dcrm._grid.links import Links, apparent_spacing
from dcrm._grid.stencil import Point, Stencil, all_points, beside
from dcrm._grid.ties import SampleTies
from dcrm._support import vectors
from dcrm._support.aligned import aligned
from dcrm._support.threads import spread

#: A cycle's finest weights, by point, row and column, each as a volume with room to spare.
Planes = Mapping[tuple[Point, int, int], np.ndarray]


class LinearOperator:
    """Vectors are contiguous arrays of (components, *grid), and `free` marks the unknowns."""

    dtype: np.dtype = np.dtype(np.float64)
    #: Whether it is compiled, and rigid-body motions cost nothing.
    is_solid = False
    #: It may compute in this type, though its vectors are wider.
    arithmetic: type | None = None
    #: What springs add to the diagonal: they tie nodes to an ambient or a previous value.
    ground: np.ndarray | None = None
    #: If there are any, vectors are in surface form, and the operator is T' A T plus the ground.
    ties: SampleTies | None = None

    def __init__(
        self, free: np.ndarray, periodic: Sequence[bool], spacing: Sequence[float]
    ) -> None:
        self.free, self.periodic, self.spacing = free, tuple(periodic), tuple(spacing)
        self.shape, self.dim = free.shape[1:], free.ndim - 1

    @cached_property
    def work(self) -> np.ndarray:
        """A vector in float64 that anyone may overwrite between the steps of an iteration."""
        return aligned(self.free.shape, float)

    @property
    def stretch(self) -> float:
        """Of the cells; for an anisotropic conductor, of those that would make it isotropic."""
        return max(self.spacing) / min(self.spacing)

    @cached_property
    def contrast(self) -> float:
        """The largest ratio between two places' stiffness, voids aside, or to the ground."""
        ranges = list(self._ranges())
        if self.ground is not None and self.ground.any():
            self.diagonal(diagonal := np.empty(self.free.shape))
            ranges.append((diagonal.max() / (2 * self.dim), self.ground.max()))
        return max((float(high) / float(low) for high, low in ranges), default=1.0)

    def _ranges(self) -> Iterable[tuple[float, float]]:
        raise NotImplementedError

    def defect(self, start: np.ndarray | None, u: np.ndarray, out: np.ndarray) -> float:
        """out = start - A u on the unknowns, and zero elsewhere. Returns u . out."""
        raise NotImplementedError

    def norm_squared(self, u: np.ndarray) -> float:
        """u . A u, over all nodes."""
        springs = 0.0 if self.ground is None else vectors.weighted_square(self.ground, u)
        return self.seminorm_squared(u) + springs

    def seminorm_squared(self, u: np.ndarray) -> float:
        """The same without the ground."""
        raise NotImplementedError

    @cached_property
    def on_supports(self) -> Self:
        """Its `defect` is on the values that are not free, where it is minus the reaction."""
        twin = copy.copy(self)
        twin.free = ~self.free
        return twin

    def evaluate(self, load: np.ndarray, u: np.ndarray, out: np.ndarray) -> float:
        """Writes the `defect`, and returns `seminorm_squared`."""
        self.defect(load, u, out)
        return self.seminorm_squared(u)

    def diagonal(self, out: np.ndarray) -> None:
        raise NotImplementedError

    def rounding(self, u: np.ndarray) -> float:
        """The error in the energy norm that rounding in A u may hide."""
        return 0.0

    def in_torch(self) -> Stencil | Links:
        """Return what multigrid is given, restricted to the unknowns."""
        raise NotImplementedError

    def matrix(self) -> sparse.csc_array:
        """Return the matrix of the unknowns that a factorisation is given."""
        return self.in_torch().matrix(torch.from_numpy(self.free))

    def _tied_matrix(self, nodal: Stencil, ties: SampleTies) -> sparse.csc_array:
        moved, prolongation = ties.prolongation(self.free)
        matrix = nodal.matrix(torch.from_numpy(moved))
        return sparse.csc_array(prolongation.T @ matrix @ prolongation)

    @property
    def springs(self) -> np.ndarray | None:
        """What multigrid adds to the nodal diagonal: the ground, and its imitation of the ties."""
        return self.ground

    @property
    def points(self) -> list[Point]:
        """The centre and the later half of the stencil."""
        return list(all_points(self.dim)[3**self.dim // 2 :])

    def write_stencil(self, planes: Planes) -> float:
        """Write the restricted operator's weights, divided by the scale that is returned."""
        raise NotImplementedError


class StencilOperator(LinearOperator):
    """Any operator, applied in torch. A preconditioner is given `convex`, if there is one."""

    def __init__(
        self,
        stencil: Stencil,
        free: np.ndarray,
        spacing: Sequence[float],
        convex: Stencil | None = None,
        ties: SampleTies | None = None,
    ) -> None:
        super().__init__(free, stencil.periodic, spacing)
        self._stencil, self._convex, self.ties = stencil, convex or stencil, ties

    def _ranges(self) -> Iterable[tuple[float, float]]:
        return [
            vectors.positive_range(self._stencil.weights[self._stencil.centre][0, 0, 0].numpy())
        ]

    def _minus(self, u: np.ndarray) -> np.ndarray:
        nodal = torch.from_numpy(self.ties.to_nodes(u) if self.ties else u)
        forces = self._stencil.subtract_from(torch.zeros(()), nodal[None])[0].numpy()
        if self.ties:
            self.ties.forces_to_surface(forces)
        return forces

    def defect(self, start: np.ndarray | None, u: np.ndarray, out: np.ndarray) -> float:
        np.multiply((0 if start is None else start) + self._minus(u), self.free, out=out)
        return float(np.vdot(u, out))

    def seminorm_squared(self, u: np.ndarray) -> float:
        return -float(np.vdot(u, self._minus(u)))

    def diagonal(self, out: np.ndarray) -> None:
        out[...] = _diagonal(self._stencil)
        if self.ties:
            out += self.ties.springs(out)

    def in_torch(self) -> Stencil:
        stencil = self._convex
        if self.ties:
            springs = self.ties.springs(_diagonal(stencil).copy())
            stencil = stencil.plus_diagonal(torch.from_numpy(springs)[None])
        return stencil.restricted_to(torch.from_numpy(self.free)[None])

    def matrix(self) -> sparse.csc_array:
        return self._tied_matrix(self._convex, self.ties) if self.ties else super().matrix()

    def write_stencil(self, planes: Planes) -> float:
        weights = self.in_torch().weights.numpy()
        scale, shape = float(np.abs(weights[(1,) * self.dim]).max()) or 1.0, in_three(self.shape, 1)
        for (point, c, d), plane in planes.items():
            plane[tuple(map(slice, shape))] = weights[point][0, c, d].reshape(shape) / scale
        return scale


def _diagonal(stencil: Stencil) -> np.ndarray:
    return np.einsum("cc...->c...", stencil.weights[stencil.centre][0].numpy())


class LinkOperator(LinearOperator):
    """A network of conductances. Vectors are of the same type as its links."""

    def __init__(
        self,
        network: Conductances,
        free: np.ndarray,
        grid: Grid,
        *,
        isotropic: bool = True,
        ground: np.ndarray | None = None,
    ) -> None:
        super().__init__(free, grid.periodic, grid.spacing)
        self.links, self.dtype, self.ground = network, network[0].dtype, ground
        self.spacing = self.spacing if isotropic else apparent_spacing(self.by_axis)
        self._zero = constant(0, self.shape[-1], self.dtype)
        self._leak = self._zero if ground is None else as_volume(ground, self.dim)

    @property
    def free_volume(self) -> np.ndarray:
        return as_volume(self.free, self.dim)

    @property
    def by_axis(self) -> list[np.ndarray]:
        return [g.reshape(self.shape) for g in self.links[:: 4 - self.dim]]

    def _ranges(self) -> Iterable[tuple[float, float]]:
        return map(vectors.positive_range, self.by_axis)

    @cached_property
    def strongest(self) -> float:
        return max(float(g.max()) for g in self.by_axis) or 1.0

    @property
    def scale(self) -> float:
        """A cycle divides the operator by it, to stay in float32's range."""
        return max(self.strongest, float(self._leak.max()))

    def scaled_ground(self) -> np.ndarray:
        """On the free nodes, over `scale`, as a volume in float32."""
        if self.ground is None:
            return constant(0, self.shape[-1], np.dtype(np.float32))
        out = aligned(self._leak.shape, np.float32)
        np.multiply(self._leak, 1 / self.scale, out=out, casting="same_kind")
        return np.multiply(out, self.free_volume, out=out)

    @cached_property
    def equilibration(self) -> EquilibratedFlux:
        return self.equilibration_over(self.free_volume)

    def equilibration_over(self, nodes: np.ndarray) -> EquilibratedFlux:
        """Rooted at all other nodes."""
        return EquilibratedFlux(self.links, nodes, in_three(self.periodic, False), self.strongest)

    def defect(self, start: np.ndarray | None, u: np.ndarray, out: np.ndarray) -> float:
        free = self.free_volume
        given = self._zero if start is None else start.reshape(free.shape)
        vectors = out.reshape(free.shape), given, u.reshape(free.shape)
        return links.defect(*vectors, self.links, self._leak, free)

    def seminorm_squared(self, u: np.ndarray) -> float:
        return links.energy(as_volume(u, self.dim), self.links)

    def diagonal(self, out: np.ndarray) -> None:
        out[...] = 0 if self.ground is None else self.ground
        for g in self.by_axis:  # near enough, with each link at one end
            out += g

    def in_torch(self) -> Links:
        ahead = tuple(torch.from_numpy(g)[None, None].double() for g in self.by_axis)
        ground = torch.zeros_like(ahead[0]) + torch.as_tensor(
            0.0 if self.ground is None else self.ground
        )
        return Links(ahead, ground, self.periodic).restricted_to(torch.from_numpy(self.free)[None])

    @property
    def points(self) -> list[Point]:
        return [(1,) * self.dim, *(beside(self.dim, axis, 1) for axis in range(self.dim))]

    def write_stencil(self, planes: Planes) -> float:
        centre, *ahead = (planes[point, 0, 0] for point in self.points)
        weights, free, scale = (centre, *in_three(ahead, centre)), self.free_volume, self.scale
        spread(links.stencil, len(free), free.size, weights, self.links, free, 1 / scale, self.dim)
        if self.stretch > 5:  # or float32's rounding may outweigh the weak links, and go indefinite
            centre *= np.nextafter(np.float32(1), np.float32(2))
        if self.ground is not None:
            centre[tuple(map(slice, free.shape))] += self.scaled_ground()
        return scale

    def flux(self, u: np.ndarray, touching: np.ndarray, grid: Grid) -> np.ndarray:
        """As `Conduction.measures` defines it."""
        out, volume = np.empty((self.dim, *self.shape)), as_volume(u, self.dim)
        planes = [as_volume(plane, self.dim) for plane in out]
        factors = in_three([h / (2 * grid.corner_volume) for h in grid.spacing], 0.0)
        given = volume, self.links, as_volume(touching, self.dim), factors
        spread(links.flux, len(volume), u.size, in_three(planes, planes[0]), *given)
        return out


def link_factors(grid: Grid) -> tuple[float, ...]:
    """The conductance of each axis' links in a material of conductivity 1."""
    return in_three([math.prod(grid.spacing) / h**2 for h in grid.spacing], 0.0)


def edge_links(grid: Grid, mask: np.ndarray | None, by_cell: bool, a: np.ndarray) -> Conductances:
    """The links of the scheme on nodes, which `Conduction` defines."""
    cells = np.zeros(grid.shape)
    inside = cells[tuple(map(slice, grid.cells))]
    inside[...] = a if by_cell else 1.0
    if mask is not None:
        inside *= mask
    nodal = None if by_cell else as_volume(np.require(a, float, ["C", "W"]), grid.dim)
    return conductances.along_edges(as_volume(cells, grid.dim), link_factors(grid), nodal)
