"""Resampling nodal values by cubic splines that keep kinks sharp and straight lines straight.

A plain spline rings at a kink, such as the one that `np.maximum` leaves at a part's edge, and so
ripples the plane faces beside it. Here each line of nodes is split into a smooth part, which gets
a spline, and kinks, which are rebuilt where the slopes on their two sides meet. That is the idea
of subcell resolution (Harten, 1989). NaN marks a value that is not known, and is never mixed in.
"""

from collections.abc import Sequence

import numpy as np

from dcrm._grid.grid import Grid

# A second difference is a kink's if it is this many times its neighbours'. Along a circle of three
# cells' radius, the ratio of neighbours stays below it.
_ABRUPT = 4.0
# A spline's second derivative reads so many nodes to each side.
_GHOSTS = 4


def resampled(
    values: np.ndarray, old: Grid, new: Grid, *, bounded: bool = True, linear: bool = False
) -> np.ndarray:
    """Return values at the nodes of `old`, which are the last axes, at the nodes of `new`.

    With `bounded`, no value leaves the range of its cell's corners, so a modulus stays positive.
    With `linear`, the interpolation is multilinear.
    """
    values = np.asarray(values, float)
    for axis in range(old.dim):
        if new.cells[axis] != old.cells[axis]:
            places = np.arange(new.shape[axis]) * old.cells[axis] / new.cells[axis]
            lines = np.moveaxis(values, axis - old.dim, 0)
            lines = along_first_axis(lines, places, old.periodic[axis], bounded, linear)
            values = np.moveaxis(lines, 0, axis - old.dim)
    return np.ascontiguousarray(values)


def along_first_axis(
    values: np.ndarray, places: np.ndarray, wraps: bool, bounded: bool, linear: bool = False
) -> np.ndarray:
    """Return the values at `places`, which are measured in cells from the first node."""
    if not (wraps or linear) and len(values) > _GHOSTS:
        values, places = _with_mirror_images(values), places + _GHOSTS
    bends, kinks = (None, None) if linear else _bends_and_kinks(values, wraps)
    found = np.empty((len(places), *values.shape[1:]))
    for index, place in enumerate(places):
        low, t = int(place), place % 1
        if t == 0:
            found[index] = values[low]
            continue
        ends = [low, (low + 1) % len(values)]
        first, last = values[ends]
        line = first + t * (last - first)
        if bends is not None and kinks is not None:
            left, right = _limited(*bends[ends])
            line -= t * (1 - t) * ((2 - t) * left + (1 + t) * right) / 6
            if bounded:
                line = line.clip(np.minimum(first, last), np.maximum(first, last))
            else:
                line -= _minmod(t * kinks[ends[0]], (1 - t) * kinks[ends[1]])
        found[index] = line
    return found


def _with_mirror_images(values: np.ndarray) -> np.ndarray:
    """Return the lines with nodes beyond their ends: mirror images where those are smooth, or NaN.

    A grid often ends on a plane of symmetry, where the surface must meet it squarely.
    """
    ghosts = []
    for inward in (values[: _GHOSTS + 1], values[::-1][: _GHOSTS + 1]):
        near, far = np.diff(inward[:4], 2, axis=0)
        is_even = abs(2 * (inward[1] - inward[0]) - near) <= abs(near - far)
        ghosts.append(np.where(is_even, inward[1:], np.nan))
    return np.concatenate([ghosts[0][::-1], values, ghosts[1]])


def _bends_and_kinks(values: np.ndarray, wraps: bool) -> tuple[np.ndarray, np.ndarray]:
    """Return the spline's second derivative at each node, and the share of a kink that it has.

    A kink between two nodes adds its change of slope to their second differences, in proportion
    to how near it is. So it spoils two in a row, which the median of five does not see.
    """
    before, after = _neighbours(values, (-1, 1), wraps)
    second = before - 2 * values + after
    # At the end of a line, or of what is known, the next node's second difference serves.
    for beside in _neighbours(second, (-1, 1), wraps):
        second = np.where(np.isnan(second), beside, second)
    second = np.nan_to_num(second)
    around = [np.nan_to_num(each) for each in _neighbours(second, (-2, -1, 1, 2), wraps)]
    usual = _median_of_five(abs(second), *map(abs, around))
    smooth = np.where(abs(second) > _ABRUPT * usual, _median_of_five(second, *around), second)
    # One Jacobi step on the spline's equations gives their solution to fourth order, and unlike
    # that solution it carries nothing further than the next node.
    before, after = (
        np.where(np.isnan(each), smooth, each) for each in _neighbours(smooth, (-1, 1), wraps)
    )
    step = ((before - 2 * smooth + after) / 6).clip(-abs(smooth) / 2, abs(smooth) / 2)
    return smooth - step, second - smooth


def _neighbours(values: np.ndarray, shifts: Sequence[int], wraps: bool) -> list[np.ndarray]:
    """Return the values so many nodes further along the first axis. Beyond an end they are NaN."""
    widths = [(2, 2)] + [(0, 0)] * (values.ndim - 1)
    padded = (
        np.pad(values, widths, "wrap") if wraps else np.pad(values, widths, constant_values=np.nan)
    )
    return [padded[2 + shift : 2 + shift + len(values)] for shift in shifts]


def _median_of_five(*five: np.ndarray) -> np.ndarray:
    a, b, c, d, e = five
    low = np.maximum(np.minimum(a, b), np.minimum(c, d))
    high = np.minimum(np.maximum(a, b), np.maximum(c, d))
    return np.maximum(np.minimum(low, high), np.minimum(np.maximum(low, high), e))


def _limited(left: np.ndarray, right: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return an interval's two second derivatives, which are both zero if either one is."""
    return _minmod(left, _ABRUPT * right), _minmod(right, _ABRUPT * left)


def _minmod(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Return whichever is nearer to zero, or zero where their signs differ."""
    return first.clip(np.minimum(second, 0), np.maximum(second, 0))
