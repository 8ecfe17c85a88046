"""One sample's true surface, as flat facets that each lie in one cell."""

import math
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from dcrm._grid.grid import Grid
from dcrm._grid.parts.crossings import strides_of
from dcrm._grid.parts.cut import Cut, area_vectors

# [point, vertex]: quadrature rules of the second degree or more, with equal weights.
_RULES = {2: np.eye(2) / 3**0.5 + 0.5 - 0.5 / 3**0.5, 3: np.eye(3) / 2 + 1 / 6}
# A facet of less than this fraction of a cell's face has collapsed, and its normal is noise.
_NO_AREA = 1e-14


class Facets:
    """The surface of the cells in `mask`, as far as they are inside the `cut`, if there is one.

    Coordinates are the grid's. The tensors are differentiable in the cut's level set.
    """

    def __init__(self, grid: Grid, mask: np.ndarray, cut: Cut | None) -> None:
        self.grid, self.cut = grid, cut
        cut = cut or Cut(grid, torch.full(grid.shape, -1.0))
        #: [corner, axis]
        self.corners = cut.corners
        exposed = [self._exposed(mask, face) for face in range(2 * grid.dim)]
        found = [cut.simplices(cells, face) for face, cells in enumerate(exposed)]
        flat = sum(len(each.owners) for each in found)
        owners, keys, positions = zip(*found, cut.surface, strict=True)
        cells = np.concatenate([c[k] for c, k in zip([*exposed, cut.cells], owners, strict=True)])
        local = torch.cat(positions)
        vectors = area_vectors(local)
        has_area = np.abs(vectors.detach().numpy()).max(1) > _NO_AREA
        kept = np.flatnonzero(has_area & mask[*cells.T])
        #: [facet, axis]: each facet's cell.
        self.cells = cells[kept]
        #: Whether a facet is a cut through its cell, rather than part of one of the cell's faces.
        self.is_cut = kept >= flat
        #: [facet, vertex, axis], from 0 to 1 across its cell.
        self.local = local[kept]
        vectors = vectors[kept] * (math.prod(grid.spacing) / local.new_tensor(grid.spacing))
        self.areas = vectors.norm(dim=1)
        self.normals = vectors / self.areas[:, None]
        self._keys = np.concatenate(keys)[kept]

    def __len__(self) -> int:
        return len(self.cells)

    def nodes_of(self, cells: np.ndarray) -> np.ndarray:
        """Return [cell, corner]: the flat numbers of these cells' nodes."""
        if not any(self.grid.periodic):
            strides = strides_of(self.grid.shape)
            return (cells @ strides)[:, None] + self.corners @ strides
        places = np.moveaxis(cells[:, None] + self.corners, -1, 0)
        return np.ravel_multi_index(tuple(places), self.grid.shape, "wrap")

    def _exposed(self, mask: np.ndarray, face: int) -> np.ndarray:
        """Return [cell, axis]: the mask's cells that have no neighbour across this face."""
        axis, high = divmod(face, 2)
        beyond = np.roll(mask, 1 - 2 * high, axis)
        beyond.swapaxes(0, axis)[-high] &= self.grid.periodic[axis]
        return np.transpose(np.unravel_index(np.flatnonzero(mask & ~beyond), mask.shape))

    @cached_property
    def vertices(self) -> Tensor:
        """[facet, vertex, axis]: the vertices' positions."""
        spacing = self.local.new_tensor(self.grid.spacing)
        return (self.local + torch.from_numpy(self.cells)[:, None]) * spacing

    @cached_property
    def points(self) -> Tensor:
        """[facet, point, axis]: quadrature points, each with an equal share of its facet's area."""
        return self.vertices.new_tensor(_RULES[self.grid.dim]) @ self.vertices

    def hats(self, some: np.ndarray) -> Tensor:
        """Return [facet, point, corner]: each corner's hat function at those facets' points.

        On a triangle a hat function is cubic, and three points miss a little of its integral. That
        is added to each value, so that their mean is exact, as the patch test needs.
        """
        vertices = self.local[some]
        hats = hats_at(vertices.new_tensor(_RULES[self.grid.dim]) @ vertices)
        if self.grid.dim == 2:
            return hats
        missed = (vertices - vertices.mean(1, keepdim=True)).prod(2).sum(1) * (1 / 30 - 1 / 24)
        return hats + missed[:, None, None] * torch.from_numpy((2 * self.corners - 1).prod(1))

    def onto_nodes(self, some: np.ndarray, values: Tensor) -> Tensor:
        """Return the nodal forces, (components, *nodes), of forces at [facet, point, component]."""
        nodes = torch.from_numpy(self.nodes_of(self.cells[some])).flatten()
        parts = (values.mT @ self.hats(some)).movedim(1, 0).flatten(1)
        whole = parts.new_zeros(len(parts), math.prod(self.grid.shape))
        return whole.index_add_(1, nodes, parts).unflatten(1, self.grid.shape)

    @cached_property
    def mesh(self) -> tuple[np.ndarray, int]:
        """[facet, vertex]: its number among the distinct vertices; and how many those are."""
        distinct, numbers = np.unique(self._keys, return_inverse=True)
        return numbers.reshape(self._keys.shape), len(distinct)


def hats_at(local: Tensor) -> Tensor:
    """Return the hat functions, [..., corner], at positions within a cell, [..., axis]."""
    hats = local.new_ones(*local.shape[:-1], 1)
    for along in local.unbind(-1):
        hats = (hats[..., None] * torch.stack([1 - along, along], -1)[..., None, :]).flatten(-2)
    return hats
