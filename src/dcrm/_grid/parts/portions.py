"""The portion of the surface on which a condition acts.

A condition's `where` chooses among pieces. A piece is a facet, or for a chamfer one face's share of
a facet, laid back into the plane of that face.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
import torch
from torch import Tensor

from dcrm._grid.grid import sides
from dcrm._grid.parts.cores import SHARP
from dcrm._grid.parts.faces import Faces, faces_of
from dcrm._grid.parts.facets import Facets
from dcrm._grid.parts.patches import SLOTS, cell_area, dot, norm, summed
from dcrm._grid.parts.picking import faces_nearest
from dcrm._grid.parts.pieces import Pieces
from dcrm._grid.parts.selecting import chosen_among
from dcrm._support.errors import InputError, suggestion
from dcrm._support.graphs import components

# A side is outermost to within this share of a cell, and its normal's cosine with the axis is over
# the second.
_LEVEL, _FACING = 0.02, 1 - 1e-6
# A face that is flat only as a whole may be this share of a cell short of the outermost.
_RIPPLE = 0.1
# A flat area under this share of a cell's side does not set the level of a side.
_LEAST_AREA = 0.25
# A region grazes a face if it reaches no more than this many cells beyond a face that it takes.
_GRAZE = 1.0
# A region that holds more than this share of a face means that face, however narrow it is.
_MOST = 0.75


@dataclass
class Portion:
    """The tensors are differentiable in the level set."""

    #: The facets that it touches.
    facets: np.ndarray
    #: [facet, point]: the area that it takes at each quadrature point.
    areas: Tensor
    #: [facet, point, axis]: the vector area there, divided by the area.
    normals: Tensor
    #: [facet]: how much of the facet it takes, from 0 to 1. A chamfer counts for its main face.
    cover: np.ndarray

    @classmethod
    def whole(cls, facets: Facets, some: np.ndarray) -> "Portion":
        dim = facets.grid.dim
        areas = (facets.areas[some, None] / dim).expand(-1, dim)
        return cls(some, areas, facets.normals[some, None].expand(-1, dim, -1), np.ones(len(some)))


def portion_of(where: Any, facets: Facets, origin: np.ndarray) -> Portion:
    """Return what `where` selects. The surface is split into faces only if the answer needs it."""
    if isinstance(where, str):
        return _side(where, facets)
    if isinstance(where, Mapping) and "face" in where:
        if len(where) > 1:
            raise InputError("Its where takes either a face or ranges. Give just one.")
        pieces = Pieces.of(facets, faces_of(facets))
        return _portion(
            pieces, np.isin(pieces.numbers, faces_nearest(where["face"], pieces, origin))
        )
    return _region(where, facets, origin)


def _side(name: str, facets: Facets) -> Portion:
    """Return the flat face at one end of the part, without any fillet that continues it."""
    if name not in (names := [*sides(facets.grid.dim)]):
        raise InputError(
            f"There is no such side.{suggestion(name, names)} They are {', '.join(names)}."
        )
    axis, high = divmod(names.index(name), 2)
    sign = 2 * high - 1
    heights = facets.vertices[..., axis].detach().numpy() * (sign / facets.grid.spacing[axis])
    depths = heights.max() - heights
    is_flat = facets.normals[:, axis].detach().numpy() * sign > _FACING
    # A rebuilt edge may stand out by up to a cell, so the level is that of the outermost flat area.
    flat = np.flatnonzero(is_flat)
    flat = flat[np.argsort(depths[flat, 0])]
    enough = facets.areas.detach().numpy()[flat].cumsum() >= _LEAST_AREA * cell_area(facets)
    if enough.any() and (level := depths[flat[enough.argmax()], 0]) <= 1:
        depths = depths - level
    is_flat[is_flat] = depths[is_flat].max(1) <= _LEVEL
    if is_flat.any() and not facets.is_cut[is_flat].any():  # its edges are exact
        return Portion.whole(facets, np.flatnonzero(is_flat))
    pieces = Pieces.of(facets, faces_of(facets))
    cosines, depths = pieces.normals[:, axis] * sign, depths[pieces.facets].min(1)
    is_near, is_flat = depths < 2, is_flat[pieces.facets] & pieces.is_main
    # The grid may ripple a face near its rim, or leave no facet of a small one quite flat. So a
    # face that is flat as a whole is taken whole.
    count, areas = pieces.numbers.max() + 1, pieces.areas
    sums = summed(pieces.numbers, areas[:, None] * pieces.normals)
    is_whole = np.bincount(pieces.numbers, ~is_near, count) == 0
    is_whole &= norm(sums) > np.cos(SHARP) * np.bincount(pieces.numbers, areas, count)
    is_whole &= np.bincount(pieces.numbers, depths <= _RIPPLE, count) > 0
    is_whole &= sums[:, axis] * sign > np.cos(SHARP / 2) * norm(sums)
    is_rim = np.isin(pieces.numbers, pieces.numbers[is_flat]) & pieces.is_shared & is_near
    is_rim &= cosines > np.cos(SHARP / 5)
    return _portion(pieces, is_flat | is_rim | is_whole[pieces.numbers])


def _region(where: Any, facets: Facets, origin: np.ndarray) -> Portion:
    """Return the surface within a region of space, without the faces that it only grazes."""
    points = facets.points.detach().numpy()
    if not (inside := chosen_among(where, points + origin)).any():
        return Portion.whole(facets, np.zeros(0, int))
    faces = faces_of(facets)
    pieces = Pieces.of(facets, faces, inside.any(1) | faces.is_chamfer[faces.patches.of_facet])
    chosen = inside[pieces.facets]
    if len(shared := np.flatnonzero(pieces.is_shared)):
        chosen[shared] = chosen_among(where, pieces.laid_back(points, shared) + origin)
    chosen[_grazed(pieces, chosen)] = False
    return _portion(pieces, chosen)


def _grazed(pieces: Pieces, chosen: np.ndarray) -> np.ndarray:
    """Return the chosen pieces that lie in a thin strip along the edge of another chosen face.

    The choice is split into stretches, each connected and on one face. A stretch is left out if all
    of it hugs stretches that do not themselves hug any. So a strip or a patch that stands alone
    stays, and so does one that straddles an edge evenly.
    """
    faces, patches = pieces.faces, pieces.faces.patches
    some = np.flatnonzero(chosen.any(1))
    taken = np.bincount(pieces.numbers, pieces.areas * chosen.mean(1), len(faces.areas))
    is_open = (taken <= _MOST * faces.areas)[pieces.numbers[some]]
    if not is_open.any() or np.count_nonzero(taken) < 2:
        return some[:0]
    keys = pieces.patches[some] * SLOTS + pieces.slots[some]
    seeds, of_piece = np.unique(keys, return_inverse=True)
    stretches = _stretches(faces, seeds)
    through = np.zeros(len(patches), bool)
    through[pieces.patches[some[is_open]]] = True
    reached, found = patches.nearest(seeds // SLOTS, stretches, through, 5)

    # Pair each piece with the nearest patch of every other stretch nearby.
    starts, ends = (
        np.searchsorted(reached, pieces.patches[some], side) for side in ("left", "right")
    )
    counts = (ends - starts) * is_open
    rows = np.repeat(np.arange(len(some)), counts)
    near = found[np.arange(len(rows)) + np.repeat(starts + counts - counts.cumsum(), counts)]
    is_other = faces.numbers.take(seeds[near]) != pieces.numbers[some[rows]]
    rows, near = rows[is_other], near[is_other]
    sources, spacing = faces.sources.take(seeds[near]), np.array(pieces.surface.grid.spacing)
    points = pieces.laid_back(pieces.surface.points.detach().numpy(), some[rows])
    normals = faces.normals[sources]
    depths = np.abs(dot(points - (patches.centres[sources] * spacing)[:, None], normals[:, None]))
    hugs = (depths * chosen[some[rows]]).max(1) <= _GRAZE * norm(normals * spacing)

    def all_hug(counted: np.ndarray) -> np.ndarray:
        is_clear = np.bincount(rows, hugs & counted, len(some)) == 0
        return np.bincount(stretches[of_piece], is_clear) == 0

    is_thin = all_hug(np.ones(len(rows), bool))
    return some[all_hug(~is_thin[stretches[near]])[stretches[of_piece]]]


def _stretches(faces: Faces, keys: np.ndarray) -> np.ndarray:
    """Label the connected runs, each on one face, of sorted keys `patch * SLOTS + slot`."""
    places = np.full(faces.numbers.shape, -1)
    places.flat[keys] = np.arange(len(keys))
    links = faces.patches.links
    start, end = links[:, (places.max(1) >= 0)[links].all(0)]
    joined = []
    for first, second in product(range(SLOTS), repeat=2):
        pairs = np.stack([places[start, first], places[end, second]])
        is_alike = faces.numbers[start, first] == faces.numbers[end, second]
        joined.append(pairs[:, is_alike & (pairs >= 0).all(0)])
    return components(len(keys), np.concatenate(joined, 1))


def _portion(pieces: Pieces, chosen: np.ndarray) -> Portion:
    """Add up the chosen pieces by facet. `chosen` is [piece] or [piece, point]."""
    facets, dim = pieces.surface, pieces.surface.grid.dim
    chosen = np.broadcast_to(chosen.reshape(len(chosen), -1), (len(chosen), dim))
    some = np.unique(pieces.facets[chosen.any(1)])
    rows = np.flatnonzero(np.isin(pieces.facets, some))
    places = np.searchsorted(some, pieces.facets[rows])
    weights, taken = pieces.weights(rows), torch.from_numpy(chosen[rows])
    vectors = weights[:, None] * torch.from_numpy(pieces.normals[rows])

    def by_facet(values: Tensor) -> Tensor:
        sums = values.new_zeros(len(some), *values.shape[1:])
        return sums.index_add(0, torch.from_numpy(places), values)

    shares = by_facet(weights[:, None] * taken)
    # What the pieces leave of a facet's own normal goes with them in proportion. So a pressure on
    # all of them has just the facet's force, and one on a closed surface has none.
    rest = (facets.normals[some] - by_facet(vectors)) / by_facet(weights)[:, None]
    vectors = by_facet(vectors[:, None] * taken[..., None]) + shares[..., None] * rest[:, None]
    # A facet that goes whole to one condition keeps its own area, as it may be a small fillet's.
    shares = shares.where(by_facet((~taken).double()) > 0, 1.0)
    normals = vectors / shares.where(shares > 0, 1.0)[..., None]
    cover = np.bincount(places, chosen[rows].mean(1) * pieces.is_main[rows], len(some))
    return Portion(some, shares * facets.areas[some, None] / dim, normals, cover)
