"""The true signed distance from a part's surface, at the nodes near it."""

import math

import numpy as np
import torch
from torch import Tensor

from dcrm._grid.parts.cut import Cut, area_vectors


def signed_distance(cut: Cut) -> Tensor:
    """Return the distance at each node, (*nodes), in the grid's units and negative inside.

    At a corner of a cut cell it is the distance from the planes of the nearest facets, which is
    exact for a flat face and of second order for a curved one. Nodes further away get the length of
    a cell's diagonal. The result is differentiable in the level set.
    """
    grid, (owners, _, local) = cut.grid, cut.surface
    spacing, diagonal = local.new_tensor(grid.spacing), math.hypot(*grid.spacing)
    vertices, corners = local * spacing, torch.from_numpy(cut.corners) * spacing
    vectors, centres = area_vectors(vertices), vertices.mean(1)
    areas = vectors.square().sum(1, keepdim=True).clamp(min=1e-200).sqrt()
    # [facet, corner]. A facet's weight falls with the sixth power of its distance.
    heights = (vectors @ corners.T - (vectors * centres).sum(1, keepdim=True)).abs()
    squares = centres.square().sum(1, keepdim=True) - 2 * centres @ corners.T
    weights = ((squares + corners.square().sum(1)) / diagonal**2 + 1e-4) ** -3
    places = (cut.cells[:, None] + cut.corners) % grid.shape
    nodes, numbers = np.unique(np.ravel_multi_index(places.T, grid.shape).T, return_inverse=True)

    def summed(values: Tensor) -> Tensor:
        by_cell = values.new_zeros(places.shape[:2]).index_add(0, torch.from_numpy(owners), values)
        flat = torch.from_numpy(numbers.ravel())
        return values.new_zeros(len(nodes)).index_add(0, flat, by_cell.flatten())

    total = summed(weights * areas)
    means = (summed(weights * heights) / total.clamp(min=1e-100)).where(total > 1e-100, diagonal)
    distance = _along_edges(cut, diagonal)
    chosen = torch.from_numpy(nodes)
    distance = distance.put(chosen, torch.minimum(distance.take(chosen), means))
    return distance * cut.signs


def _along_edges(cut: Cut, furthest: float) -> Tensor:
    """Return at each node how far the surface is along one of its edges, or else `furthest`."""
    edges, spacing = cut.edges, np.array(cut.grid.spacing)
    bounds = np.full(cut.below.shape, furthest)
    zeros, last = np.argwhere(~(cut.below | cut.above)), np.subtract(bounds.shape, 1)
    for axis in np.argsort(-spacing):
        for step in np.outer((-1, 1), np.eye(cut.grid.dim, dtype=int)[axis]):
            bounds[*(zeros + step).clip(0, last).T] = spacing[axis]
    ends = torch.from_numpy(np.concatenate([edges.inner, edges.outer]))
    lengths = torch.stack([cut.fractions, 1 - cut.fractions]) * torch.tensor(spacing[edges.axes])
    least = torch.from_numpy(bounds).flatten().scatter_reduce(0, ends, lengths.flatten(), "amin")
    return cut.cropped(least.view(bounds.shape), cut.grid.shape)
