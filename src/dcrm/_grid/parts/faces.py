"""Splitting a surface into smooth faces at its sharp edges.

Marching cubes replaces a sharp edge by a chamfer up to a cell or two wide, whose normals lie
between those of the two faces. So faces are grown from their cores, the patches that are clear of
any edge, and a chamfer never links them. The faces beside a chamfer then share it. Its vector area
is the sum of the vector areas that it cut off them, so resolving it along their normals gives each
face its true area back.
"""

from dataclasses import dataclass, replace
from itertools import combinations
from weakref import WeakKeyDictionary

import numpy as np

from dcrm._grid.parts.facets import Facets
from dcrm._grid.parts.patches import Patches, angle, components, dot, norm, table, unit

# The feature angle: faces that meet at more than this, on average along their border, are two. It
# is over the 30 degrees of a circle that a mesh file gives as twelve segments.
_FEATURE = np.radians(35)
#: A kink over this may be an edge. It is lower, so that no edge is missed at its bluntest place.
SHARP = np.radians(25)
# A radius of three cells turns the normal by less than this across a patch and its neighbours.
_ROUNDED = np.radians(52)
# An edge that turns by more than this exceeds that wherever it lies on the grid.
_BLUNT = np.radians(65)
# An edge's chamfer lies between patches that are at most this many cells apart.
_CHAMFER = 3.6
# Edges are sought between stretches of the surface whose kinks are under each of these in turn.
# The first keeps the bluntest edges apart, and the last reaches those between tightly curved faces.
_CALM = np.radians([4, 9, 16])
# Any patch of a chamfer is within so many links of the cores on both sides.
_STEPS = 5
# A patch whose normal is further than this from any blend of the faces nearby is no chamfer.
_OWN_FACE = np.radians(40)
# A core that is narrower than this many cells in every direction may be part of a chamfer.
_BROAD = 2.5
# Nor is a face narrower than this many cells in every direction.
_SPECK = 1.4
# An edge parts two faces if it has so many patches for each link by which they touch smoothly.
_MOSTLY = 3
# Normals whose Gram determinant is under this are too nearly dependent to resolve a vector along.
_INDEPENDENT = 0.05
#: The most faces that share one patch, as they do at the corner of a box.
SLOTS = 3


@dataclass
class Faces:
    """The faces to which each patch belongs. The first slot has the one with the largest share."""

    patches: Patches
    #: [patch, slot]: the face's number, or -1 in a slot that is not used.
    numbers: np.ndarray
    #: [patch, slot]: the patch that gives that face's tangent plane here. A patch that is no
    #: chamfer gives its own.
    sources: np.ndarray
    #: [patch, slot]: the face's share, as its area over the patch's.
    weights: np.ndarray
    #: [patch, axis]: the normal of that plane, by source.
    normals: np.ndarray
    #: Whether each patch is a chamfer.
    is_chamfer: np.ndarray
    #: The angle by which each patch's main face turns from one patch to the next there. For a face
    #: that is too narrow to tell, it is `SHARP`.
    bends: np.ndarray


_FOUND: WeakKeyDictionary[Facets, Faces] = WeakKeyDictionary()


def faces_of(facets: Facets) -> Faces:
    """Return the surface's faces, which are found once and kept for as long as `facets` lives."""
    if facets not in _FOUND:
        _FOUND[facets] = _split(Patches.of(facets, SHARP), is_mask=not facets.is_cut.any())
    return _FOUND[facets]


def _split(patches: Patches, *, is_mask: bool) -> Faces:
    is_core, is_smooth = _cores(patches)
    if is_mask:
        is_smooth |= patches.staircase_links()
    own = _grown(patches, is_core, is_smooth)
    # A chamfer may tilt the patch beside it too little to be noticed, so the rim is left out.
    own[(patches.largest(~is_smooth) > 0) & ~patches.is_planar] = -1
    is_core, normals = own >= 0, patches.normals.copy()
    blend = _Blend.of(patches, own, normals, ~is_core)
    for splits in (True, True, False):
        if not (is_narrow := _unexplained(patches, blend, own < 0)).any():
            continue
        found, directions = _narrow_faces(patches, is_narrow, blend.residuals, splits=splits)
        normals[found >= 0] = directions[found >= 0]
        own = np.where(found >= 0, found + own.max() + 1, own)
        blend = _Blend.of(patches, own, normals, ~is_core)
    own = _rejoined(patches, own, normals, blend.sources[:, 0], is_core)

    # Beside an exact edge, a patch differs from its face's core only by that face's curvature.
    bends = patches.largest(patches.kinks * (is_smooth & is_core[patches.links].all(0)))
    main = blend.sources[:, 0]
    reach = 1 + norm(patches.centres - patches.centres.take(main, 0))
    tilts = angle(patches.normals, normals.take(main, 0))
    is_chamfer = tilts > reach * (bends * ~patches.is_planar)[main] + 1e-6
    is_chamfer &= blend.weights[:, 1] > 0
    bends = np.where(is_core[main], np.maximum(bends[main], tilts / reach * ~is_chamfer), SHARP)
    is_used = (blend.weights > 0) & is_chamfer[:, None]
    is_used[:, 0] = True
    numbers = np.where(is_used, own[blend.sources], -1)
    sources = np.where(is_chamfer[:, None], blend.sources, np.arange(len(patches))[:, None])
    weights = np.where(is_chamfer[:, None], blend.weights, is_used)
    return Faces(patches, numbers, sources, weights, normals, is_chamfer, bends)


def _grown(patches: Patches, is_core: np.ndarray, is_smooth: np.ndarray) -> np.ndarray:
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


def _rejoined(
    patches: Patches, own: np.ndarray, normals: np.ndarray, main: np.ndarray, is_core: np.ndarray
) -> np.ndarray:
    """Join the faces that continue each other, as the pieces of a rim of uneven width do.

    `main` has, for each patch, the nearest patch of the face that takes most of it.
    """
    pairs = main[patches.links]
    is_border = (own[pairs[0]] != own[pairs[1]]) & (own[pairs] >= 0).all(0)
    pairs, kinks = pairs[:, is_border], patches.kinks[is_border]
    keys = own[pairs].min(0) * (count := own.max() + 1) + own[pairs].max(0)
    keys, borders = np.unique(keys, return_inverse=True)
    turns, is_broad = angle(*normals[pairs]), is_core[pairs].all(0)
    excess = np.where(is_broad, np.maximum(turns, kinks) - _FEATURE, turns - _OWN_FACE)
    # Where both sides are tightly curved, their normals differ anyway, and only the kink tells.
    is_tight = (patches.largest(patches.kinks) > _CALM[-1]) & ~patches.is_planar
    excess = np.where(is_tight[pairs].all(0), np.minimum(excess, kinks - _FEATURE), excess)
    joined = np.stack(np.divmod(keys[np.bincount(borders, excess) < 0], count))
    return np.where(own >= 0, components(count, joined)[own], -1)


def _pairs(near: np.ndarray) -> np.ndarray:
    """Return [2, pair]: all pairs within each row, for one pair of columns after another."""
    return np.concatenate([*combinations(near.T, 2)], 1)


def _unexplained(patches: Patches, blend: "_Blend", is_open: np.ndarray) -> np.ndarray:
    """Return whether each patch is in a stretch that the faces nearby do not explain."""
    sines = norm(blend.residuals) * is_open
    if not (is_sure := sines > np.sin(_OWN_FACE)).any():
        return is_sure
    links = patches.links[:, (sines > np.sin(SHARP))[patches.links].all(0)]
    stretches = components(len(patches), links)
    is_large = np.bincount(stretches, sines * patches.areas) > _SPECK ** (patches.dim - 1)
    is_kept = is_large[stretches] | (blend.sources[:, 0] == np.arange(len(patches)))
    return np.isin(stretches, stretches[is_sure & is_kept])


def _narrow_faces(
    patches: Patches, is_narrow: np.ndarray, residuals: np.ndarray, *, splits: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Find the faces that are too narrow to have an interior, such as the rim of a thin plate.

    What the faces beside them leave of their normals is their own, and that is smooth across them.
    So they are split at their corners as broad faces are, if `splits` is set.

    Returns:
        Each patch's face, or -1, and its face's normal there.
    """
    links = patches.links[:, is_narrow[patches.links].all(0)]
    start, end = np.c_[links, links[::-1]]
    vectors = residuals * patches.areas[:, None]
    is_alike = angle(unit(residuals[start]), unit(residuals[end])) < _BLUNT
    np.add.at(vectors, start[is_alike], vectors[end[is_alike]])
    narrow = replace(patches, links=links, normals=unit(vectors))
    narrow.is_planar = patches.is_planar & is_narrow & (norm(residuals) > 1 - 1e-6)
    if not splits:
        return np.where(is_narrow, components(len(patches), links), -1), narrow.normals
    is_core, is_smooth = _cores(narrow)
    return _grown(narrow, is_core & is_narrow, is_smooth), narrow.normals


def _cores(patches: Patches) -> tuple[np.ndarray, np.ndarray]:
    """Return whether each patch is clear of all edges, and whether each link joins two such."""
    kinks = patches.largest(patches.kinks)
    is_rounded = kinks < _ROUNDED / 2
    doubtful = np.flatnonzero(~is_rounded & (kinks < _ROUNDED))
    rows, beside = patches.neighbours(doubtful)
    around = patches.normals[table(rows, beside, np.bincount(rows).max(initial=1))[1]]
    is_rounded[doubtful] = (around @ around.swapaxes(1, 2)).min((1, 2)) > np.cos(_ROUNDED)

    for calm in _CALM:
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
    step = np.subtract(*patches.centres[pairs])
    turn = angle(*patches.normals[pairs])
    # A curved patch is calm only a cell further from the edge than a planar one is.
    is_close = norm(step) < _CHAMFER + 0.7 * (~patches.is_planar[pairs]).sum(0)
    is_close &= (turn < _BLUNT) | (turn * _BROAD > norm(step))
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


@dataclass
class _Blend:
    """Each patch's normal, as a sum of those of the faces nearby, with weights above zero."""

    #: [patch, slot]: the nearest patch of each of those faces, and its weight, largest first.
    sources: np.ndarray
    weights: np.ndarray
    #: [patch, axis]: what the sum leaves of the normal. With no face nearby, that is all of it.
    residuals: np.ndarray

    @classmethod
    def of(
        cls, patches: Patches, own: np.ndarray, normals: np.ndarray, wanted: np.ndarray
    ) -> "_Blend":
        """Fit the `wanted` patches, given each patch's `own` face, or -1, and that's normal."""
        seeds = np.flatnonzero(own >= 0)
        reached, found = patches.nearest(seeds, own[seeds], wanted, _STEPS)
        rest, near = table(reached, seeds[found], SLOTS)
        fitted = _non_negative_fit(normals[near], patches.normals[rest])
        order = np.argsort(-fitted, axis=1, kind="stable")
        sources = np.repeat(np.arange(len(patches))[:, None], SLOTS, 1)
        weights, residuals = np.zeros(sources.shape), patches.normals.copy()
        sources[rest], weights[rest] = (np.take_along_axis(v, order, 1) for v in (near, fitted))
        residuals[rest] -= np.einsum("ps,psa->pa", fitted, normals[near])
        return cls(sources, weights, residuals)


def _non_negative_fit(basis: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """Return the non-negative least-squares weights of [row, slot, axis] for each row's target.

    There are so few slots that every subset of them is tried.
    """
    gram, cosines = basis @ basis.swapaxes(1, 2), dot(basis, targets[:, None])
    best, fitted = np.zeros(cosines.shape), np.zeros(len(basis))
    is_distinct = (basis != basis[:, :1]).any(2) | (np.arange(SLOTS) == 0)
    for count in range(1, basis.shape[2] + 1):
        for slots in map(list, combinations(range(SLOTS), count)):
            rows = np.flatnonzero(is_distinct[:, slots].all(1))
            matrices = gram[np.ix_(rows, slots, slots)]
            solvable = np.linalg.det(matrices) > _INDEPENDENT
            rows, right = rows[solvable], cosines[np.ix_(rows[solvable], slots)]
            weights = np.linalg.solve(matrices[solvable], right[..., None])[..., 0]
            fit = dot(weights, right)
            better = (weights > 0).all(1) & (fit > fitted[rows] + 1e-12)
            rows = rows[better]
            best[rows], fitted[rows] = 0, fit[better]
            best[np.ix_(rows, slots)] = weights[better]
    return best
