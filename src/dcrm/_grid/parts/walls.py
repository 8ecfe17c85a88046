"""Refusing a part that has a wall or a gap which the grid cannot hold.

Any wedge, notch or cusp gets thinner than a cell near its tip, on every grid, and that does no
harm. Nor does a pinhole in a web, or a bridge with solid material close beside it. So a wall or a
gap is refused only if it is no tip, and the cells change what is connected near it.
"""

import math

import numpy as np
from scipy import ndimage
from scipy.spatial import KDTree

from dcrm._grid.parts.chords import Chords, thin_chords
from dcrm._grid.parts.cut import Cut
from dcrm._grid.parts.selecting import place
from dcrm._support.errors import InputError
from dcrm._support.graphs import components

# Chords within this many cells of each other are compared.
_REACH = 3.1
# A step from chord to chord leads to another wall or gap if its cosine with the normal is larger.
_ACROSS = 0.7
# A chord is clear of the rim if its neighbours' centre is within the first number of cells, and
# their variance along the face exceeds the second: they then reach about two cells each way.
_CENTRED, _SPREAD = 0.6, 1.2
# A wall or gap is even if this share of the chords within reach have its width to this fraction.
_MOST, _EVEN = 0.6, 0.05
# At a tip the width doubles within this many cells, and is within this factor of the least.
_DOUBLING, _NEAR_NARROWEST = 2.3, 1.2
# A fault is harmless if the material leads round it within this many cells. A gap of two cells or
# more is bridged only by the tips of slivers, which are soft, so there the way may be longer.
_DETOUR, _LONG_DETOUR = 6, 16
# That is looked into at up to this many places of each wall or gap.
_PROBES = 24
# The advised spacing leaves this much to spare for curvature and for the error of the width.
_MARGIN = 0.85


def check_walls_and_gaps(cut: Cut, mask: np.ndarray | None, origin: np.ndarray, name: str) -> None:
    """Raise an `InputError` for a wall or a gap that the cells get wrong.

    The message has its place and a spacing that would do. Only the cells in `mask` count, and
    `name` is what to call the part.
    """
    grid, faults, factor = cut.grid, [], 1.0
    walls, gaps = (_within(cut, mask, chords) for chords in thin_chords(cut))
    if not (walls.broken.any() or gaps.broken.any()):
        return
    for chords, matters, fault in (
        (walls, _breaks, "a wall of {:.2g}, which is thinner than a cell and would break up"),
        (gaps, _bridges, "a gap of {:.2g}, which the cells on its two sides would bridge"),
    ):
        groups, is_even, is_open = _classified(chords)
        suspects = np.flatnonzero((is_even | is_open) & chords.broken)
        firsts = (
            next((k for k in probes if matters(cut, chords, k)), None)
            for probes in _probes(suspects, groups)
        )
        refused = [k for k in firsts if k is not None]
        # One that happens to be held now may not be on the next grid.
        to_hold = is_even | (is_open & np.isin(groups, groups[refused]))
        factor = min(factor, (chords.widths / chords.safe_widths).min(where=to_hold, initial=1))
        for found in refused[:1]:
            width = chords.widths[found] / np.linalg.norm(chords.normals[found] / grid.spacing)
            where = place((chords.centres[found] - cut.margins) * grid.spacing + origin)
            faults.append(f"Near {where}, {name} has {fault.format(width)}.")
    if faults:
        sides = [f"{_rounded_down(_MARGIN * factor * side):g}" for side in grid.spacing]
        spacing = sides[0] if len({*sides}) == 1 else f"({', '.join(sides)})"
        raise InputError(f"{' '.join(faults)} Use a spacing of {spacing} or less.")


def _within(cut: Cut, mask: np.ndarray | None, chords: Chords) -> Chords:
    """Return the chords whose middle is in a cell of the mask."""
    if mask is None:
        return chords
    cells = (chords.centres - cut.margins - 1e-9).astype(int) % cut.grid.cells
    return Chords(*(column[mask[*cells.T]] for column in chords))


def _classified(chords: Chords) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return for each chord the number of its wall or gap; whether the width is even round it; and
    whether that wall or gap is open, in that it nowhere narrows to a tip."""
    count, widths = len(chords.widths), chords.widths
    if not count:
        return np.zeros(0, int), np.zeros(0, bool), np.zeros(0, bool)
    pairs = KDTree(chords.centres).query_pairs(_REACH, output_type="ndarray")
    own, other = np.concatenate([pairs, pairs[:, ::-1]]).T
    steps = chords.centres[other] - chords.centres[own]
    lengths = np.linalg.norm(steps, axis=1)
    # A parallel wall or gap nearby is not the same one.
    same = np.abs((steps * chords.normals[own]).sum(1)) < _ACROSS * lengths
    own, other, steps, lengths = own[same], other[same], steps[same], lengths[same]
    groups = components(count, (own, other))

    def mean(values: np.ndarray) -> np.ndarray:
        return np.bincount(own, values, count) / (1 + np.bincount(own, minlength=count))

    offsets = np.transpose([mean(step) for step in steps.T])
    moments = np.transpose([[mean(a * b) for a in steps.T] for b in steps.T])
    variances = np.linalg.eigvalsh(moments - offsets[:, None] * offsets[..., None])
    extends = (np.linalg.norm(offsets, axis=1) < _CENTRED) & (variances[:, 1] > _SPREAD)
    alike = np.abs(widths[other] - widths[own]) < _EVEN * widths[own]
    is_even = extends & (mean(alike) > _MOST)
    is_even |= mean(alike & is_even[other]) > 0

    np.minimum.at(narrowest := np.full(count, np.inf), groups, widths)
    doubles = mean((widths[other] > 2 * widths[own]) & (lengths < _DOUBLING)) > 0
    is_narrowest = widths <= _NEAR_NARROWEST * narrowest[groups]
    is_tip = (doubles | (widths <= 2 * chords.tapers)) & is_narrowest
    # A lone chord is more likely a line that grazes a face.
    is_open = (np.bincount(groups, is_tip) == 0) & (np.bincount(groups) > 1)
    return groups, is_even, is_open[groups]


def _probes(suspects: np.ndarray, groups: np.ndarray) -> list[list[int]]:
    """Return some of the suspect chords of each group, spread evenly, from its middle on."""
    suspects = suspects[np.argsort(groups[suspects], kind="stable")]
    by_group = np.split(suspects, np.flatnonzero(np.diff(groups[suspects])) + 1)
    spread = (some[:: 1 + len(some) // _PROBES] for some in by_group)
    return [np.roll(some, len(some) // 2).tolist() for some in spread]


def _window(cut: Cut, node: np.ndarray, reach: int) -> tuple[np.ndarray, np.ndarray]:
    """Return which nodes near this one are in the part or on it, and the index of the first."""
    low = (node - reach).clip(0)
    return ~cut.above[*map(slice, low, node + reach + 1)], low


def _breaks(cut: Cut, walls: Chords, chord: int) -> bool:
    """Return whether the wall is lost round this chord, or its remains there are not connected."""
    node = np.rint(walls.centres[chord]).astype(int)
    inside, low = _window(cut, node, _DETOUR)
    pieces = ndimage.label(inside, np.ones((3,) * inside.ndim))[0]
    nearby = pieces[*map(slice, (node - low - 2).clip(0), node - low + 3)]
    return (
        len(np.unique(nearby[nearby > 0])) != 1
        or not cut.below[*map(slice, (node - 2).clip(0), node + 3)].any()
    )


def _bridges(cut: Cut, gaps: Chords, chord: int) -> bool:
    """Return whether no material nearby connects the two sides of the gap at this chord."""
    reach = _DETOUR if gaps.widths[chord] < 2 else _LONG_DETOUR
    inside, low = _window(cut, gaps.ends[chord, 0], reach)
    # The nodes are joined on a lattice twice as fine, so that a gap can pass between two of them.
    fine = np.zeros(2 * np.array(inside.shape) - 1, bool)
    fine[(slice(None, None, 2),) * inside.ndim] = inside
    offsets = np.argwhere(np.ones((3,) * inside.ndim)) - 1
    padded, joined = np.pad(fine, 1), fine.copy()
    for offset in offsets[: len(offsets) // 2]:
        ahead, behind = (
            padded[*map(slice, at, at + fine.shape)] for at in (1 + offset, 1 - offset)
        )
        joined |= ahead & behind

    # Nodes on the two sides of a narrow gap are neighbours, so each chord nearby cuts a patch of
    # its mid-plane. The patch reaches three cells, as chords are missed just under the part's skin.
    nearby = (np.abs(gaps.centres - gaps.centres[chord]) < reach + 3).all(1)
    some = np.flatnonzero(nearby & (gaps.widths > 0) & (gaps.widths < gaps.safe_widths / 2))
    centres, normals = 2 * (gaps.centres[some, None] - low), gaps.normals[some, None]
    points = np.rint(centres).astype(int) + np.argwhere(np.ones((13,) * fine.ndim)) - 6
    points = points[np.abs(((points - centres) * normals).sum(2)) <= np.abs(normals).sum(2) / 2]
    joined[*points[((points >= 0) & (points < fine.shape)).all(1)].T] = False

    pieces = ndimage.label(joined, np.ones((3,) * fine.ndim))[0]
    ends = 2 * (gaps.ends[chord] - low)
    # The patch may have taken an end's node, so the next one back stands in for it.
    behind = ends + np.sign(ends - ends[::-1]) * 2
    near, far = pieces[*np.stack([ends, behind]).clip(0, np.subtract(fine.shape, 1)).T].max(1)
    return bool(near != far and near and far)


def _rounded_down(length: float) -> float:
    """Return the length cut to two significant digits."""
    unit = 10.0 ** (math.floor(math.log10(length)) - 1)
    return math.floor(length / unit) * unit
