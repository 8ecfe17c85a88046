"""The weighted means that stand for a field's value on a surface that cuts through cells.

This is a mortar method. The integral of u over a cell's facets is the sum of a_j u_j over its
corners, where a_j is the integral of corner j's shape function. That sum is split into one mean for
each outer corner, which takes its own a_j and a part of each inner corner's. Two properties follow:

- The means add up to the integral, so a uniform traction does no work on a field whose means are
  zero. Supports therefore pass the patch test, and the energy converges at second order.
- The split makes the mean of the distance zero. So each mean is centred on the surface, and is
  exactly the value there of any linear field.

Nothing here depends on the law.
"""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from dcrm._grid.parts.facets import Facets
from dcrm._grid.ties import Ties

# An inner node within this share of a cell of the surface counts as lying on it. A tie's ratio is
# about the outer node's distance over the inner one's, so this keeps the ratios under about 1,000.
_ON_SURFACE = 1e-3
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


def means_on(facets: Facets, some: np.ndarray) -> Means:
    """Return the means over these cut facets. They are differentiable in the distance."""
    assert facets.distance is not None
    grid = facets.grid
    numbers = np.ravel_multi_index(tuple(facets.cells[some].T), grid.cells)
    _, first, owners = np.unique(numbers, return_index=True, return_inverse=True)
    cells = facets.cells[some[first]]
    nodes = facets.nodes_of(cells)
    by_facet = (facets.hats(some).mean(1) + _TINY) * facets.areas[some, None]
    areas = by_facet.new_zeros(nodes.shape).index_add(0, torch.from_numpy(owners), by_facet)
    distance = facets.distance.take(torch.from_numpy(nodes)) / min(grid.spacing)

    outer = distance.detach() >= -_ON_SURFACE
    above = areas * (distance.clamp(min=0) + _TINY) * outer
    depths = (-distance).where(~outer, 1.0)
    along_edge = torch.from_numpy(abs(facets.corners[:, None] - facets.corners).sum(2) == 1)
    paired = _paired(above, areas * depths * ~outer, along_edge.double())
    weights = paired / depths[:, None] + areas.diag_embed()

    cell, corner = np.nonzero(outer.numpy())
    weights = weights[cell, corner]
    local = weights @ weights.new_tensor(facets.corners) / weights.sum(1, keepdim=True)
    points = (local + torch.from_numpy(cells[cell])) * local.new_tensor(grid.spacing)
    return Means(nodes[cell, corner], nodes[cell], weights, points)


def _paired(above: Tensor, below: Tensor, along_edge: Tensor) -> Tensor:
    """Share each inner corner's moment `below` among the outer corners, in the ratio of `above`.

    Both are [cell, corner], and the result is [cell, outer corner, inner corner]. As much as
    possible goes along the cell's edges. On a face parallel to the grid each node then has a single
    master, which a spring imitates well in multigrid.
    """
    total = below.sum(1, keepdim=True)
    above = above / above.sum(1, keepdim=True)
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
    if not keys:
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
