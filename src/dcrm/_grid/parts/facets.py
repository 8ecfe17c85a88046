"""One sample's true surface, as flat facets that each lie in one cell."""

import math
from functools import cached_property
from itertools import product

import numpy as np
import torch
from torch import Tensor

from dcrm._grid.grid import Grid
from dcrm._grid.parts import marching
from dcrm._grid.parts.shares import inside_and_cut

# [point, vertex]: quadrature rules of the second degree or more, with equal weights.
_RULES = {2: np.eye(2) / 3**0.5 + 0.5 - 0.5 / 3**0.5, 3: np.eye(3) / 2 + 1 / 6}


class Facets:
    """Of the cells in `mask`, cut by the zero of any nodal `distance`. Coordinates are the grid's.

    Its tensors are differentiable in the distance.
    """

    def __init__(self, grid: Grid, mask: np.ndarray, distance: Tensor | None) -> None:
        self.grid, self.distance = grid, distance
        #: [corner, axis]
        self.corners = np.array([*product((0, 1), repeat=grid.dim)])
        found = [self._on_face(mask, face) for face in range(2 * grid.dim)]
        flat = sum(len(cells) for cells, _ in found)
        if distance is not None:
            cut = inside_and_cut(distance.detach(), grid)[1].numpy() & mask
            found.append(self._marched(np.argwhere(cut), None))
        cells, ends = (np.concatenate(column) for column in zip(*found, strict=True))
        local = self._local(cells, ends)
        edges = (local[:, 1:] - local[:, :1]) * local.new_tensor(grid.spacing)
        if grid.dim == 2:
            vectors = torch.stack([edges[:, 0, 1], -edges[:, 0, 0]], 1)
        else:
            vectors = torch.linalg.cross(edges[:, 0], edges[:, 1]) / 2
        kept = np.flatnonzero(vectors.detach().numpy().any(1))
        #: Each facet's cell, and [facet, vertex, end]: the corners between which a vertex lies.
        self.cells, self.ends = cells[kept], ends[kept]
        #: Whether it is a cut through its cell, rather than part of a face.
        self.is_cut = kept >= flat
        #: [facet, vertex, axis], from 0 to 1 across its cell.
        self.local = local[kept]
        self.areas = vectors[kept].norm(dim=1)
        self.normals = vectors[kept] / self.areas[:, None]

    def __len__(self) -> int:
        return len(self.cells)

    def nodes_of(self, cells: np.ndarray) -> np.ndarray:
        """[cell, corner]: their flat numbers."""
        if not any(self.grid.periodic):
            strides = np.cumprod([1, *self.grid.shape[:0:-1]])[::-1]
            return (cells @ strides)[:, None] + self.corners @ strides
        places = np.moveaxis(cells[:, None] + self.corners, -1, 0)
        return np.ravel_multi_index(tuple(places), self.grid.shape, "wrap")

    def _on_face(self, mask: np.ndarray, face: int) -> tuple[np.ndarray, np.ndarray]:
        axis, high = divmod(face, 2)
        beyond = np.roll(mask, 1 - 2 * high, axis)
        beyond.swapaxes(0, axis)[-high] &= self.grid.periodic[axis]
        exposed = np.flatnonzero(mask & ~beyond)
        return self._marched(np.transpose(np.unravel_index(exposed, mask.shape)), face)

    def _marched(self, cells: np.ndarray, face: int | None) -> tuple[np.ndarray, np.ndarray]:
        inside = np.ones((len(cells), len(self.corners)), bool)
        if self.distance is not None:
            inside = self.distance.detach().numpy().take(self.nodes_of(cells)) <= 0
        ends = marching.table(self.grid.dim, face)[inside @ (1 << np.arange(len(self.corners)))]
        owners, places = np.nonzero(ends[:, :, 0, 0] >= 0)
        return cells[owners], ends[owners, places]

    def _local(self, cells: np.ndarray, ends: np.ndarray) -> Tensor:
        first, second = torch.from_numpy(self.corners[ends]).double().unbind(2)
        if self.distance is None:
            return first
        nodes = np.take_along_axis(self.nodes_of(cells), ends.reshape(len(ends), -1), 1)
        within, beyond = self.distance.take(torch.from_numpy(nodes.reshape(ends.shape))).unbind(2)
        share = within / (within - beyond).where(within != beyond, 1.0)
        return first + share[..., None] * (second - first)

    @cached_property
    def vertices(self) -> Tensor:
        """[facet, vertex, axis]"""
        spacing = self.local.new_tensor(self.grid.spacing)
        return (self.local + torch.from_numpy(self.cells)[:, None]) * spacing

    @cached_property
    def points(self) -> Tensor:
        """[facet, point, axis]: of the quadrature. Each has an equal share of its facet's area."""
        return self.vertices.new_tensor(_RULES[self.grid.dim]) @ self.vertices

    def hats(self, some: np.ndarray) -> Tensor:
        """[facet, point, corner]: each corner's function, on those facets."""
        local = self.local.new_tensor(_RULES[self.grid.dim]) @ self.local[some]
        return hats_at(local)

    def onto_nodes(self, some: np.ndarray, values: Tensor) -> Tensor:
        """From [facet, point, component] to (components, *nodes), as forces go."""
        nodes = torch.from_numpy(self.nodes_of(self.cells[some])).flatten()
        parts = (values.mT @ self.hats(some)).movedim(1, 0).flatten(1)
        whole = parts.new_zeros(len(parts), math.prod(self.grid.shape))
        return whole.index_add_(1, nodes, parts).unflatten(1, self.grid.shape)

    @cached_property
    def mesh(self) -> tuple[np.ndarray, int]:
        """[facet, vertex]: its number among the distinct vertices; and how many those are."""
        lattice = np.add(self.grid.cells, 1)
        strides = np.cumprod([1, *lattice[:0:-1]])[::-1]
        nodes = (self.cells @ strides)[:, None, None] + (self.corners @ strides)[self.ends]
        at_node = (self.local.detach().numpy() == self.corners[self.ends[..., 0]]).all(2)
        keys = nodes[..., 0] * lattice.prod() + np.where(at_node, nodes[..., 0], nodes[..., 1])
        distinct, numbers = np.unique(keys, return_inverse=True)
        return numbers.reshape(keys.shape), len(distinct)


def hats_at(local: Tensor) -> Tensor:
    """From [..., axis] within a cell to [..., corner]."""
    hats = local.new_ones(*local.shape[:-1], 1)
    for along in local.unbind(-1):
        hats = (hats[..., None] * torch.stack([1 - along, along], -1)[..., None, :]).flatten(-2)
    return hats
