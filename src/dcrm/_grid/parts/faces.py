"""Splitting a surface into smooth faces at its sharp edges.

Marching cubes replaces a sharp edge by a chamfer up to a cell or two wide, whose normals lie
between those of the two faces. So faces are grown from their cores, the patches that are clear of
any edge, and a chamfer never links them. The faces beside a chamfer then share it. Its vector area
is the sum of the vector areas that it cut off them, so resolving it along their normals gives each
face its true area back.
"""

from dataclasses import dataclass
from functools import cached_property
from weakref import WeakKeyDictionary

import numpy as np

from dcrm._grid.parts.blends import Blend
from dcrm._grid.parts.cores import BLUNT, CALM, SHARP, cores_of, grown
from dcrm._grid.parts.facets import Facets
from dcrm._grid.parts.patches import Patches, across_seams, angle, norm, unit
from dcrm._support.graphs import components

# The feature angle: faces that meet at more than this, on average along their border, are two. It
# is over the 30 degrees of a circle that a mesh file gives as twelve segments.
_FEATURE = np.radians(35)
# A patch whose normal is further than this from any blend of the faces nearby is no chamfer.
_OWN_FACE = np.radians(40)
# No face is narrower than this many cells in every direction.
_NARROWEST_FACE = 1.4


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

    @cached_property
    def areas(self) -> np.ndarray:
        """Each face's area, in cells."""
        shares = self.weights * self.patches.areas[:, None]
        return np.bincount(self.numbers.ravel() + 1, shares.ravel())[1:]


_FOUND: WeakKeyDictionary[Facets, Faces] = WeakKeyDictionary()


def faces_of(facets: Facets) -> Faces:
    """Return the surface's faces, which are found once and kept for as long as `facets` lives."""
    if facets not in _FOUND:
        faces = _split(Patches.of(facets, SHARP), is_mask=not facets.is_cut.any())
        if (seams := faces.patches.of_facet[across_seams(facets)]).size:
            is_smooth = angle(*faces.normals[faces.sources[seams, 0]]) < _FEATURE
            joined = components(faces.numbers.max() + 1, faces.numbers[seams[:, is_smooth], 0])
            faces.numbers = np.where(faces.numbers >= 0, joined[faces.numbers], -1)
        _FOUND[facets] = faces
    return _FOUND[facets]


def _split(patches: Patches, *, is_mask: bool) -> Faces:
    is_core, is_smooth = cores_of(patches)
    if is_mask:
        is_smooth |= patches.staircase_links()
    own = grown(patches, is_core, is_smooth)
    # A chamfer may tilt the patch beside it too little to be noticed, so the rim is left out.
    own[(patches.largest(~is_smooth) > 0) & ~patches.is_planar] = -1
    is_core, normals = own >= 0, patches.normals.copy()
    blend = Blend.of(patches, own, normals, ~is_core)
    # Narrow faces are sought beside broad ones, and then beside those. What is unexplained even
    # then is too rough to split.
    for splits in (True, True, False):
        if not (is_narrow := _unexplained(patches, blend, own < 0)).any():
            break
        found, directions = _narrow_faces(patches, is_narrow, blend.residuals, splits=splits)
        if len(seeds := np.flatnonzero(is_narrow)[found >= 0]):
            own[seeds], normals[seeds] = found[found >= 0] + own.max() + 1, directions[found >= 0]
            blend.refit(patches, own, normals, ~is_core, seeds)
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
    is_tight = (patches.largest(patches.kinks) > CALM[-1]) & ~patches.is_planar
    excess = np.where(is_tight[pairs].all(0), np.minimum(excess, kinks - _FEATURE), excess)
    joined = np.stack(np.divmod(keys[np.bincount(borders, excess) < 0], count))
    return np.where(own >= 0, components(count, joined)[own], -1)


def _unexplained(patches: Patches, blend: Blend, is_open: np.ndarray) -> np.ndarray:
    """Return whether each patch is in a stretch that the faces nearby do not explain."""
    sines = norm(blend.residuals) * is_open
    if not (is_sure := sines > np.sin(_OWN_FACE)).any():
        return is_sure
    links = patches.links[:, (sines > np.sin(SHARP))[patches.links].all(0)]
    stretches = components(len(patches), links)
    is_large = np.bincount(stretches, sines * patches.areas) > _NARROWEST_FACE ** (patches.dim - 1)
    is_kept = is_large[stretches] | (blend.sources[:, 0] == np.arange(len(patches)))
    return np.isin(stretches, stretches[is_sure & is_kept])


def _narrow_faces(
    patches: Patches, is_narrow: np.ndarray, residuals: np.ndarray, *, splits: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Find the faces that are too narrow to have an interior, such as the rim of a thin plate.

    What the faces beside them leave of their normals is their own, and that is smooth across them.
    So they are split at their corners as broad faces are, if `splits` is set.

    Returns:
        For each narrow patch: its face, or -1, and that face's normal there.
    """
    narrow, residuals = patches.restricted(is_narrow), residuals[is_narrow]
    start, end = np.c_[narrow.links, narrow.links[::-1]]
    vectors = residuals * narrow.areas[:, None]
    is_alike = angle(unit(residuals[start]), unit(residuals[end])) < BLUNT
    np.add.at(vectors, start[is_alike], vectors[end[is_alike]])
    narrow.normals = unit(vectors)
    narrow.is_planar &= norm(residuals) > 1 - 1e-6
    found = grown(narrow, *cores_of(narrow)) if splits else components(len(narrow), narrow.links)
    return found, narrow.normals
