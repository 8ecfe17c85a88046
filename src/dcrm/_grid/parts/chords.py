"""Thin walls and gaps, measured along the lines of a grid's nodes.

A *chord* is the stretch of such a line between two faces that look in opposite directions. It may
hold nodes, or be *hidden* between two. Lengths and normals are in cells, on the cut's lattice.
"""

from itertools import product
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from dcrm._grid.parts.cut import Cut

# The two faces of a wall or gap have normals whose cosine is under this. Those of an edge do not.
_OPPOSED = -0.85
# A chord is at most this long: that of the widest gap that can be bridged, along a cube's diagonal.
_LONGEST = 7
# A hidden chord shorter than this is two faces that touch.
_TOUCHING = 1e-3
# A step of this many times the usual rise across the surface is a jump.
_JUMP = 30


class Chords(NamedTuple):
    #: [chord, axis]: its middle, and the normal of its wall or gap.
    centres: np.ndarray
    normals: np.ndarray
    #: The thickness of the wall or gap, along the normal.
    widths: np.ndarray
    #: How fast that thickness changes along the face.
    tapers: np.ndarray
    #: The thickness from which the grid holds it, wherever it lies between the nodes.
    safe_widths: np.ndarray
    #: Whether the cells get it wrong: the wall is missing there, or the gap is bridged.
    broken: np.ndarray
    #: [chord, end, axis]: the nodes before and after it.
    ends: np.ndarray


def thin_chords(cut: Cut) -> tuple[Chords, Chords]:
    """Return the chords of the walls, and those of the gaps, that are near the grid's limit."""
    magnitudes = np.abs(cut.values).ravel()
    found = [_hidden(cut, magnitudes, axis) for axis in range(cut.grid.dim)]
    hidden_count = sum(len(each[0]) for each in found)
    found += [_visible(cut, axis) for axis in range(cut.grid.dim)]
    axes, first, last, start, end, is_gap = map(np.concatenate, zip(*found, strict=True))
    is_hidden, rows = np.arange(len(axes)) < hidden_count, np.arange(len(axes))

    sides = np.where(is_gap, 1.0, -1.0)
    behind, ahead = _normals(cut, first, axes, sides, -1), _normals(cut, last, axes, sides, 1)
    opposed = (behind * ahead).sum(1) < _OPPOSED
    normals = np.where(opposed[:, None], behind - ahead, np.eye(cut.grid.dim)[axes])
    normals /= np.linalg.norm(normals, axis=1, keepdims=True)
    tapers = np.linalg.norm(behind + ahead, axis=1) * opposed
    along = np.abs(normals[rows, axes])
    widths = (end - start) * along
    # A gap is bridged if both sides reach the cells round a node. A wall needs a node on each line.
    safe_widths = np.where(is_gap, 2 * np.abs(normals).sum(1), along)
    kept = (along > 0.9 * np.abs(normals).max(1, initial=0)) & (widths < safe_widths + 0.5)

    broken, holds_nodes = is_hidden & (widths > 0), np.flatnonzero(kept & is_gap & ~is_hidden)
    broken[holds_nodes] = _shares_a_node(
        cut, first[holds_nodes], last[holds_nodes], axes[holds_nodes], normals[holds_nodes]
    )
    # Normals are poor where another face is close, so a gap between two pieces always counts.
    if len(doubtful := np.flatnonzero(kept & broken & ~opposed & ~is_hidden)):
        pieces = ndimage.label(~cut.above, np.ones((3,) * cut.grid.dim))[0]
        near, far = pieces.take(first[doubtful]), pieces.take(last[doubtful])
        sizes = np.bincount(pieces[~cut.above])  # a tip may shed a few nodes
        opposed[doubtful] = (near != far) & (np.minimum(sizes[near], sizes[far]) > 3**cut.grid.dim)
    kept &= opposed

    ends = np.transpose(np.unravel_index([first, last], cut.values.shape))
    centres = ends[:, 0].astype(float)
    centres[rows, axes] += (start + end) / 2
    columns = centres, normals, widths, tapers, safe_widths, broken, ends
    walls, gaps = (Chords(*(c[kept & kind] for c in columns)) for kind in (~is_gap, is_gap))
    return walls, gaps


def _visible(cut: Cut, axis: int) -> tuple[np.ndarray, ...]:
    """Return the short chords between two of the surface's crossings on lines along this axis.

    The columns are the axis; the nodes before and after the chord; where it starts and ends, from
    the first of those; and whether it is a gap.
    """
    own = np.flatnonzero(cut.edges.axes == axis)
    stride, count = cut.strides[axis], cut.values.shape[axis]
    low = cut.edges.low[own]
    index = low // stride % count
    order = np.argsort((low - index * stride) * count + index)
    own, low, index = own[order], low[order], index[order]
    leaves = cut.edges.inner[own] == low
    fractions = cut.fractions.detach().numpy()[own]
    fractions = np.where(leaves, fractions, 1 - fractions)
    steps = np.diff(index)
    pairs = np.flatnonzero((np.diff(low) == steps * stride) & (steps > 0) & (steps < _LONGEST))
    # A wall that only touches a node has no cells, and is measured as a hidden one.
    pairs = pairs[leaves[pairs] | (steps[pairs] > 1) | cut.below.take(low[pairs + 1])]
    ends = fractions[pairs], steps[pairs] + fractions[pairs + 1]
    return np.full(len(pairs), axis), low[pairs], low[pairs + 1] + stride, *ends, leaves[pairs]


def _hidden(cut: Cut, magnitudes: np.ndarray, axis: int) -> tuple[np.ndarray, ...]:
    """Return the chords between two neighbouring nodes, as `_visible` does.

    The level set has one sign at both, but its smooth continuation from either side reaches zero.
    Where the two zeros agree within their error, the chord has no length.
    """
    stride, count = cut.strides[axis], cut.values.shape[axis]
    halves = 0.6 * magnitudes
    falls = magnitudes[stride : -2 * stride] < halves[: -3 * stride]
    first = stride + np.flatnonzero(
        falls & (magnitudes[2 * stride : -stride] < halves[3 * stride :])
    )
    index = first // stride % count
    on_line = (index > 0) & (index < count - 2)
    first, index, steps = first[on_line], index[on_line], np.arange(-2, 4)[:, None]
    exists = (index + steps >= 0) & (index + steps < count)
    values = cut.values.take(first + steps * stride * exists)
    is_gap = values[1] < 0
    values = np.where(is_gap, -values, values)
    rises = magnitudes[cut.edges.inner] + magnitudes[cut.edges.outer]
    steepest = _JUMP * np.median(rises) if len(rises) else np.inf
    reaches, doubt = [], np.full(len(first), _TOUCHING)
    with np.errstate(all="ignore"):
        for (near, middle, far), known in ((values[2::-1], exists[0]), (values[3:], exists[5])):
            slope = middle - near
            curvature = np.where(known, (far - middle) / slope - 1, 0)
            # A side that flattens has met another shape's level set. One that steepens is no guide.
            # Nor is a jump to a huge value, which many level sets have far from the surface.
            flattens = (curvature < -0.25) & (slope < steepest)
            is_smooth = (curvature >= -0.25) & (curvature <= 0.5)
            curvature = np.select([flattens, is_smooth], [0, curvature], np.nan)
            rate, gap = 1 - curvature / 2, near / slope
            reaches.append(2 * gap / (rate + np.sqrt(rate**2 - 2 * curvature * gap)))
            doubt += np.abs(curvature) * reaches[-1]
        length = 1 - reaches[0] - reaches[1]
        ends = reaches[0], reaches[0] + length * (length > doubt)
    # Two zeros are the faces of a whole cell, which the grid holds.
    kept = (values[1:5] >= 0).all(0) & (values[2:4] > 0).any(0) & (length > -doubt)
    first, ends = first[kept], (ends[0][kept], ends[1][kept])
    return np.full(len(first), axis), first, first + stride, *ends, is_gap[kept]


def _normals(
    cut: Cut, nodes: np.ndarray, axes: np.ndarray, sides: np.ndarray, away: int
) -> np.ndarray:
    """Return the direction towards the chord from the nodes at one of its ends, [chord, axis].

    Differences are taken away from the chord, whose middle holds a kink of the level set.
    """
    indices, slopes = np.unravel_index(nodes, cut.values.shape), []

    def value(some: np.ndarray) -> np.ndarray:
        return sides * cut.values.take(some).clip(-1e60, 1e60)

    for axis, (index, stride) in enumerate(zip(indices, cut.strides, strict=True)):
        to_low = value(nodes) - value(nodes - stride * (index > 0))
        to_high = value(nodes) - value(nodes + stride * (index < cut.values.shape[axis] - 1))
        across = np.where(to_low > to_high, to_low.clip(0), -to_high.clip(0))
        # A line that runs inside a thin wall and grazes its face has no deeper side.
        grazes = np.maximum(to_low, to_high) <= 0
        across = np.where(grazes, -np.minimum(to_low, to_high), across)
        along = -away * (to_high if away > 0 else to_low).clip(1e-100)
        slopes.append(np.where(axes == axis, along, across))
    return np.transpose(slopes / np.linalg.norm(slopes, axis=0))


def _shares_a_node(
    cut: Cut, first: np.ndarray, last: np.ndarray, axes: np.ndarray, normals: np.ndarray
) -> np.ndarray:
    """Return whether the cells on both sides of each gap have a node of its chord in common."""
    strides = cut.strides[axes]
    chords, steps = np.nonzero(np.arange(1, _LONGEST) < ((last - first) // strides)[:, None])
    nodes = first[chords] + (steps + 1) * strides[chords]
    offsets = np.array([*product((-1, 0, 1), repeat=cut.grid.dim)])
    around = np.transpose(np.unravel_index(nodes, cut.values.shape))[:, None] + offsets
    inside = cut.below[*around.clip(0, np.subtract(cut.values.shape, 1)).T].T
    heights = normals[chords] @ offsets.T
    shared = (inside & (heights > 0.5)).any(1) & (inside & (heights < -0.5)).any(1)
    return np.bincount(chords, shared, len(first)) > 0
