"""Choosing the point from which a polygon is fanned into triangles, whichever way the part faces.

The order of a polygon's vertices changes when the part is mirrored or transposed, so it must not
break a tie. Lengths are in cells.
"""

import numpy as np

_TIE = 1e-9


def centroid_of(inside: np.ndarray) -> np.ndarray:
    """Return the mean index of the nodes that are inside."""
    axes = range(inside.ndim)
    counts = [np.count_nonzero(inside, tuple(k for k in axes if k != axis)) for axis in axes]
    return np.array([each @ np.arange(len(each)) / max(each.sum(), 1) for each in counts])


def hubs_of(
    local: np.ndarray, is_bend: np.ndarray, from_centroid: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the vertex that each polygon's fan starts from, and whether none is better than all
    its rivals. The fan must then start from a new vertex in the middle.

    A fan from a bend keeps a sharp edge. Any other starts nearest the polygon's centre. Ties, which
    every rectangle has, go to the vertex that is nearest the part's centroid.

    Args:
        local: [polygon, vertex, axis]: positions in the polygon's cell.
        is_bend: [polygon, vertex].
        from_centroid: Like `local`: positions relative to the part's centroid.
    """
    size = local.shape[1]
    spread = np.square(local - local.mean(1, keepdims=True)).sum(2) - 4 * is_bend
    # Fourth powers tell apart the points of a sphere or a cylinder about the centroid.
    away = np.square(np.square(from_centroid)).sum(2) ** 0.25
    away[spread > spread.min(1, keepdims=True) + _TIE] = np.inf
    hubs, rivals = away.argmin(1), away <= away.min(1, keepdims=True) + _TIE
    rows = np.arange(len(hubs))
    rivals &= np.abs(local - local[rows, hubs, None]).max(2) > _TIE
    if size == 4:  # opposite corners give the same diagonal
        rivals[rows, (hubs + 2) % 4] = False
    return hubs, rivals.any(1) & (size > 3)
