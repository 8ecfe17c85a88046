"""The nearest point of a surface of segments or triangles, and the side that a point is on."""

from itertools import combinations
from typing import NamedTuple

import numpy as np
import torch
from scipy.spatial import KDTree
from torch import Tensor
from torch.nn.functional import normalize

from dcrm._grid.parts.cut import area_vectors

# The facets with the nearest centres that are searched, by the number of axes.
_CANDIDATES = {2: 8, 3: 32}
# At most so many facets are equally near a point on planes of symmetry.
_TIES = 4
# Facets whose normals have a larger cosine than this lie on one smooth face.
_SMOOTH = 0.7
# In cells, a curved face is within this multiple of its curvature of its facets: the sagitta of a
# cell's diagonal, plus the error of the vertices.
_SAGITTA = 0.6
# A level set that is no distance moves even a plane by up to this share of a cell, unless the plane
# passes through the nodes.
_BETWEEN_NODES = 0.05


class Projection(NamedTuple):
    """The nearest point of the surface to each of some points."""

    #: [point, term]: the vertices of the nearest facets, and its weights on them. The weights are
    #: differentiable in the points and the vertices.
    numbers: Tensor
    weights: Tensor
    #: The signed distance to it, negative inside.
    distance: Tensor
    #: How far the true surface may be from the facets there. It is zero on a plane of nodes.
    uncertainty: Tensor


class Outline:
    """A surface, with all lengths in cells.

    Args:
        vertices: [vertex, axis].
        facets: [facet, corner]: the vertices of each, in the order that makes it face outwards.
    """

    def __init__(self, vertices: Tensor, facets: Tensor) -> None:
        self.vertices, self._facets = vertices, facets
        corners = vertices.detach()[facets]
        self._normals = normalize(area_vectors(corners), dim=1, eps=1e-30)
        self._centres = corners.mean(1)
        self._tree = KDTree(self._centres.numpy(), balanced_tree=False)

    def near(self, points: np.ndarray, reach: float) -> np.ndarray:
        """Return the indices of the points that may be within `reach` of the surface."""
        return np.flatnonzero(
            self._tree.query(points, distance_upper_bound=reach + 1.2)[0] < np.inf
        )

    def project(self, points: Tensor) -> Projection:
        plain, rows = points.detach(), torch.arange(len(points))
        ranks = [*range(1, 1 + min(len(self._facets), _CANDIDATES[points.shape[1]]))]
        candidates = torch.from_numpy(self._tree.query(plain.numpy(), ranks)[1])
        corners = self.vertices.detach()[self._facets[candidates]] - plain[:, None, None]
        weights, gaps = nearest_to_origin(corners)
        least, best = gaps.min(1)
        normals, centres = self._normals[candidates], self._centres[candidates]
        # Among the facets that meet at the nearest point, the one that faces it tells the side.
        heights = -((weights[:, :, None] @ corners)[:, :, 0] * normals).sum(2)
        heights = heights * (gaps <= least[:, None] * (1 + 1e-9))
        distance = least.sqrt() * heights[rows, heights.abs().argmax(1)].sign()
        own = normals[rows, best, None]
        turns = (normals - own).norm(dim=2) * ((normals * own).sum(2) > _SMOOTH)
        curvature = (turns / (centres - centres[rows, best, None]).norm(dim=2).clamp(min=1)).amax(1)
        # Equally near facets count equally, so that their order does not matter.
        nearest, some = gaps.topk(min(_TIES, len(ranks)), largest=False)
        shares = (nearest <= least[:, None] * (1 + 1e-7) + 1e-24).to(points.dtype)
        numbers = self._facets[candidates.take_along_dim(some, 1)]
        weights = nearest_to_origin(self.vertices[numbers] - points[:, None, None])[0]
        weights = weights * (shares / shares.sum(1, keepdim=True))[..., None]
        facet = self.vertices.detach()[numbers[:, 0]]
        on_nodes = ((facet - facet[:, :1].round()).abs() < 1e-4).all(1).any(1)
        uncertainty = _SAGITTA * curvature + _BETWEEN_NODES * ~on_nodes
        return Projection(numbers.flatten(1), weights.flatten(1), distance, uncertainty)


def nearest_to_origin(corners: Tensor) -> tuple[Tensor, Tensor]:
    """Return the weights of a facet's corners, [..., corner, axis], at its point nearest to the
    origin; and the square of that point's distance."""
    units, options = torch.eye(corners.shape[-2], dtype=corners.dtype), []
    for first, second in combinations(range(len(units)), 2):
        start, edge = corners[..., first, :], corners[..., second, :] - corners[..., first, :]
        along = -(start * edge).sum(-1) / edge.square().sum(-1).clamp(min=1e-30)
        options.append(torch.lerp(units[first], units[second], along.clamp(0, 1)[..., None]))
    if len(units) == 3:
        spans = torch.linalg.cross(corners.roll(-1, -2), corners.roll(-2, -2))
        areas = (spans * spans.sum(-2, keepdim=True)).sum(-1)
        total = areas.sum(-1, keepdim=True)
        within = (areas >= 0).all(-1, keepdim=True) & (total > 1e-24)
        options.append(torch.where(within, areas / total.where(within, 1.0), options[0]))
    weights = torch.stack(options, -2)
    gaps, best = (weights @ corners).square().sum(-1).min(-1)
    return weights.take_along_dim(best[..., None, None], -2).squeeze(-2), gaps
