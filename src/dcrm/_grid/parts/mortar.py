"""The weighted means that stand for a field's value on a surface that cuts through cells.

This is a mortar method. The integral of u over a cell's facets is the sum of a_j u_j over its
corners, where a_j is the integral of corner j's shape function. That sum is split into one mean for
each outer corner, which takes its own a_j and a part of each master's. Two properties follow:

- The means add up to the integral, so a uniform traction does no work on a field whose means are
  zero. Supports therefore pass the patch test, and the energy converges at second order.
- The split makes each mean of the height above the facets zero. So the mean is centred on the
  surface, and is exactly the value there of any linear field.

Nothing here depends on the law.
"""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from dcrm._grid.parts.facets import Facets
from dcrm._grid.ties import Ties

# A node within this share of a cell of the surface counts as lying on it. A tie's ratio is
# about the outer node's distance over the inner one's, so this keeps the ratios under about 1,000.
_LEAST_DEPTH = 1e-3
# A share of a cell's size or area that is negligible. It keeps quotients defined.
_TINY = 1e-12


@dataclass
class Means:
    """One mean for each outer corner of some cut cells. A node's means are added up later."""

    #: The flat number of the outer node.
    nodes: np.ndarray
    #: [mean, corner]: the flat numbers of its cell's nodes, and their weights, which are areas.
    corners: np.ndarray
    weights: Tensor
    #: [mean, axis]: where it is centred, in the grid's coordinates.
    points: Tensor

    def __getitem__(self, some: np.ndarray) -> "Means":
        return Means(self.nodes[some], self.corners[some], self.weights[some], self.points[some])


class CutSurface:
    """Some cut facets, gathered by cell. Its tensors are differentiable in the level set.

    `factors`, if given, multiply the facets' areas.
    """

    def __init__(self, facets: Facets, some: np.ndarray, factors: Tensor | float = 1.0) -> None:
        assert facets.cut is not None
        self._facets, grid = facets, facets.grid
        numbers = np.ravel_multi_index(tuple(facets.cells[some].T), grid.cells)
        _, first, owners = np.unique(numbers, return_index=True, return_inverse=True)
        self._cells = facets.cells[some[first]]
        #: [cell, corner]: the flat numbers of the nodes.
        self.nodes = facets.nodes_of(self._cells)

        def by_cell(values: Tensor) -> Tensor:
            return values.new_zeros(self.nodes.shape).index_add(0, torch.from_numpy(owners), values)

        local, corners = facets.local[some], torch.from_numpy(facets.corners).double()
        slopes = facets.normals[some] * local.new_tensor(grid.spacing) / min(grid.spacing)
        heights = slopes @ corners.T - (slopes * local.mean(1)).sum(1, keepdim=True)
        areas = (facets.hats(some).mean(1) + _TINY) * (facets.areas[some] * factors)[:, None]
        #: [cell, corner]: a_j, and the corner's mean height above the facets' planes, in cells.
        self._areas = by_cell(areas)
        self._heights = by_cell(areas * heights) / self._areas

        self._is_outside = facets.cut.signs.numpy().take(self.nodes) >= 0
        vertices = local.detach().numpy()
        facet, vertex = np.nonzero(abs(vertices - vertices.round()).max(2) < _LEAST_DEPTH)
        corner = vertices[facet, vertex].round().astype(int) @ (1 << np.arange(grid.dim)[::-1])
        self._is_outside[owners[facet], corner] = True

    def outer_nodes(self) -> np.ndarray:
        """Return the nodes that should stand for a mean: those outside, in front of the facets.

        At a face's rim, a node may be outside the part and yet behind that face. It is a master.
        """
        heights = np.where(self._is_outside, self._heights.detach().numpy(), -np.inf)
        least = np.minimum(heights.max(1, keepdims=True), -_LEAST_DEPTH)
        return np.unique(self.nodes[self._is_outside & (heights >= least)])

    def means(self, tied: np.ndarray) -> Means:
        """Return a mean for each corner that is among the `tied` nodes. The others are masters."""
        corners, areas, heights = self._facets.corners, self._areas, self._heights
        outer = torch.from_numpy(np.isin(self.nodes, tied))
        above = areas * (heights.clamp(min=0) + _TINY) * outer
        depths = (-heights).clamp(min=_LEAST_DEPTH)
        along_edge = torch.from_numpy(abs(corners[:, None] - corners).sum(2) == 1)
        paired = _paired(above, areas * depths * ~outer, along_edge.double())
        weights = paired / depths[:, None] + areas.diag_embed()

        cell, corner = np.nonzero(outer.numpy())
        weights = weights[cell, corner]
        local = weights @ weights.new_tensor(corners) / weights.sum(1, keepdim=True)
        spacing = local.new_tensor(self._facets.grid.spacing)
        points = (local + torch.from_numpy(self._cells[cell])) * spacing
        return Means(self.nodes[cell, corner], self.nodes[cell], weights, points)


def _paired(above: Tensor, below: Tensor, along_edge: Tensor) -> Tensor:
    """Share each master's moment `below` among the outer corners, in the ratio of `above`.

    Both are [cell, corner], and the result is [cell, outer corner, master]. As much as
    possible goes along the cell's edges. On a face parallel to the grid each node then has a single
    master, which a spring imitates well in multigrid.
    """
    total = below.sum(1, keepdim=True)
    above = above / above.sum(1, keepdim=True).clamp(min=1e-100)
    below = below / total.where(total > 0, 1.0)
    rivals = torch.maximum((below @ along_edge)[:, :, None], (above @ along_edge)[:, None])
    direct = along_edge * above[:, :, None] * below[:, None] / rivals.where(rivals > 0, 1.0)
    above, below = (above - direct.sum(2)).clamp(min=0), (below - direct.sum(1)).clamp(min=0)
    left = above.sum(1)[:, None, None]
    across = above[:, :, None] * below[:, None] / left.clamp(min=_TINY) * (left > _TINY)
    return (direct + across) * total[:, :, None]


def ties_of(by_component: list[list[Means]], size: int) -> Ties:
    """Return one sample's ties, from all the means of each component, on a grid of `size` nodes."""
    keys, weights, length = [], [], size * len(by_component)
    for component, listed in enumerate(by_component):
        for means in listed:
            tied, others = means.nodes[:, None] + component * size, means.corners + component * size
            used = means.weights.detach().numpy() > 0
            keys.append((tied * length + others)[used])
            weights.append(means.weights[torch.from_numpy(used)])
    if not sum(map(len, keys)):
        return Ties()
    distinct, places = np.unique(np.concatenate(keys), return_inverse=True)
    sums = torch.zeros(len(distinct)).double()
    sums = sums.index_add(0, torch.from_numpy(places), torch.cat(weights))
    tied, masters = np.divmod(distinct, length)
    if not len(pairs := np.flatnonzero(tied != masters)):
        return Ties()
    own = np.searchsorted(distinct, tied[pairs] * (length + 1))
    indices = torch.from_numpy(np.stack([tied[pairs], masters[pairs]]))
    return Ties(indices[None], (sums[pairs] / sums[own])[None])
