"""Finding the cores of a surface's faces: the patches that are clear of any sharp edge."""

from itertools import combinations

import numpy as np

from dcrm._grid.parts.patches import SLOTS, Patches, angle, dot, norm, table, unit
from dcrm._support.graphs import components

#: A kink over this may be an edge. It is under the feature angle, so that no edge is missed where
#: the grid blunts it.
SHARP = np.radians(25)
# A radius of three cells turns the normal by less than this across a patch and its neighbours.
_ROUNDED = np.radians(52)
#: An edge that turns by more than this nearly always exceeds that, wherever it lies on the grid.
BLUNT = np.radians(65)
#: Edges are sought between stretches of the surface whose kinks are under each of these in turn.
#: The first keeps the bluntest edges apart, and the last reaches those between curved faces.
CALM = np.radians([4, 9, 16])
# An edge's chamfer lies between planar patches that are at most this many cells apart.
_CHAMFER = 3.6
# A core, or a radius, of fewer cells than this may be part of a chamfer.
_BROAD = 2.5
# An edge parts two faces if it has so many patches for each link by which they touch smoothly.
_MOSTLY = 3


def cores_of(patches: Patches) -> tuple[np.ndarray, np.ndarray]:
    """Return whether each patch is clear of all edges, and whether each link joins two such."""
    kinks = patches.largest(patches.kinks)
    is_rounded = kinks < _ROUNDED / 2
    doubtful = np.flatnonzero(~is_rounded & (kinks < _ROUNDED))
    rows, beside = patches.neighbours(doubtful)
    around = patches.normals[table(rows, beside, np.bincount(rows).max(initial=1))[1]]
    is_rounded[doubtful] = (around @ around.swapaxes(1, 2)).min((1, 2)) > np.cos(_ROUNDED)

    for calm in CALM:
        is_rounded[_on_blunt_edges(patches, patches.is_planar | (kinks < calm), is_rounded)] = False

    is_core = is_rounded | patches.is_planar
    is_curved = (is_rounded & ~patches.is_planar)[patches.links].any(0)
    return is_core, is_core[patches.links].all(0) & ((patches.kinks < SHARP) | is_curved)


def _on_blunt_edges(patches: Patches, is_calm: np.ndarray, is_rounded: np.ndarray) -> np.ndarray:
    """Return the rounded patches that lie on an edge between two calm stretches of the surface.

    A blunt edge turns no faster than a small fillet does, but it is over sooner. So the normals on
    its two sides, close together, differ by more than the curvature on those sides explains.
    """
    calm = np.flatnonzero(is_calm)
    calm_links = patches.links[:, is_calm[patches.links].all(0) & (patches.kinks < SHARP)]
    labels = components(len(patches), calm_links)
    reached, found = patches.nearest(calm, labels[calm], is_rounded & ~is_calm, 3)
    between, near = table(reached, calm[found], SLOTS)
    pairs = _pairs(near)
    between = np.tile(between, pairs.shape[1] // max(len(between), 1))
    between, pairs = between[pairs[0] != pairs[1]], pairs[:, pairs[0] != pairs[1]]
    step = np.subtract(*patches.centres[pairs])
    turn = angle(*patches.normals[pairs])
    # A curved patch is calm only a cell further from the edge than a planar one is.
    is_close = norm(step) < _CHAMFER + 0.7 * (~patches.is_planar[pairs]).sum(0)
    is_close &= turn > CALM[1]
    is_close &= (turn < BLUNT) | (turn * _BROAD > norm(step))
    between, pairs, step, turn = (
        between[is_close],
        pairs[:, is_close],
        step[is_close],
        turn[is_close],
    )
    towards = unit(np.subtract(*patches.normals[pairs]))
    curvatures = []
    for side, away in zip(pairs, (1, -1), strict=True):
        rows, beside = patches.neighbours(side)
        run = dot(patches.centres[beside] - patches.centres[side[rows]], unit(step)[rows])
        run *= (away * run > 0) & ~patches.is_planar[side[rows]]
        rise = dot(patches.normals[beside] - patches.normals[side[rows]], towards[rows])
        curvatures.append(np.bincount(rows, rise * run) / (np.bincount(rows, run * run) + 1e-3))
    return between[turn - np.max(curvatures, 0) * norm(step) > SHARP]


def grown(patches: Patches, is_core: np.ndarray, is_smooth: np.ndarray) -> np.ndarray:
    """Return each patch's face, or -1 if it is in no face's core.

    Faces grow from their interiors. So a chamfer that is smooth here and there by chance neither
    makes a face nor, where it is only for a short way, joins two.
    """
    links = patches.links[:, is_smooth]
    is_interior = is_core & ((patches.largest(~is_smooth) == 0) | ~patches.is_cut)
    own = np.where(is_interior, components(len(patches), links[:, is_interior[links].all(0)]), -1)
    links = links[:, ~is_interior[links].all(0)]
    start, end = np.c_[links, links[::-1]]

    def grow() -> None:
        while (grows := (own[start] >= 0) & (own[end] < 0)).any():
            own[end[grows]] = own[start[grows]]

    grow()
    areas = np.bincount(own + 1, np.where(patches.is_cut, patches.areas, np.inf))
    own[areas[own + 1] < _BROAD ** (patches.dim - 1)] = -1
    grow()
    if not (contacts := own[links[:, own[links[0]] != own[links[1]]]]).size:
        return own

    # Two stretches that touch are one face, unless most of the way between them is an edge.
    def keys(pairs: np.ndarray) -> np.ndarray:
        return pairs.min(0) * len(patches) + pairs.max(0)

    seeds = np.flatnonzero(np.isin(own, contacts))
    reached, found = patches.nearest(seeds, own[seeds], own < 0, 2)
    pairs = _pairs(table(reached, seeds[found], SLOTS)[1])
    edges = np.sort(keys(own[pairs[:, angle(*patches.normals[pairs]) > SHARP]]))
    touching, smooth = np.unique(keys(contacts), return_counts=True)
    sharp = np.searchsorted(edges, touching, "right") - np.searchsorted(edges, touching)
    joined = np.stack(np.divmod(touching[sharp <= _MOSTLY * smooth], len(patches)))
    return np.where(own >= 0, components(len(patches), joined)[own], -1)


def _pairs(near: np.ndarray) -> np.ndarray:
    """Return [2, pair]: all pairs within each row, for one pair of columns after another."""
    return np.concatenate([*combinations(near.T, 2)], 1)
