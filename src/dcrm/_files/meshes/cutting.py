"""Cut triangles along the lines where other triangles cross or touch them."""

import numpy as np

from dcrm._files.meshes import boxes
from dcrm._files.meshes.topology import normals_and_areas

_NEXT = [1, 2, 0]


def cut(
    triangles: np.ndarray, labels: np.ndarray, ignored: np.ndarray, tolerance: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return the pieces of the triangles, as (pieces, 3, 3), and the triangle that each is from.

    Triangle k is cut by all others except those whose label is `ignored[k]`. So each piece lies
    wholly on one side of those, to within `tolerance`.
    """
    normals = normals_and_areas(triangles)[0]
    pieces, owners = triangles, np.arange(len(triangles))

    def crossing(piece: np.ndarray, cutter: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        kept = _crosses(
            pieces[piece], normals[owners[piece]], triangles[cutter], normals[cutter], tolerance
        )
        return piece[kept], cutter[kept]

    nearby = boxes.overlapping(
        boxes.bounds(triangles, 2 * tolerance), boxes.bounds(triangles), (ignored, labels)
    )
    piece, cutter = boxes.joined(crossing(*pairs) for pairs in nearby)
    # Cutting in a shuffled order keeps the number of rounds near the logarithm of the cuts.
    order = np.random.default_rng(0).permutation(len(piece))
    piece, cutter = piece[order], cutter[order]
    finished = []
    while len(piece):
        active, first, piece = np.unique(piece, return_index=True, return_inverse=True)
        finished.append((np.delete(pieces, active, 0), np.delete(owners, active)))
        plane = cutter[first]
        heights = _heights(pieces[active], triangles[plane, 0], normals[plane], tolerance)
        pieces, owners = _split(pieces[active], heights), owners[active].repeat(3)
        piece, cutter = np.delete(piece, first), np.delete(cutter, first)
        piece, cutter = crossing((3 * piece[:, None] + np.arange(3)).ravel(), cutter.repeat(3))
    pieces, owners = boxes.joined([*finished, (pieces, owners)])
    has_area = normals_and_areas(pieces)[1] > 0
    return pieces[has_area], owners[has_area]


def _heights(
    triangles: np.ndarray, origins: np.ndarray, normals: np.ndarray, tolerance: float
) -> np.ndarray:
    """Return each corner's height over a plane, or 0 where that is within `tolerance`."""
    heights = np.einsum("nca,na->nc", triangles - origins[:, None], normals)
    return np.where(np.abs(heights) <= tolerance, 0, heights)


def _crosses(
    pieces: np.ndarray,
    piece_normals: np.ndarray,
    cutters: np.ndarray,
    cutter_normals: np.ndarray,
    tolerance: float,
) -> np.ndarray:
    """Return the indices of the pairs in which the cutter meets the inside of the piece.

    Each triangle meets the other's plane in a segment, and the two segments lie on one line. The
    triangles meet if the segments overlap (Möller's test).
    """
    heights = _heights(pieces, cutters[:, 0], cutter_normals, tolerance)
    some = np.flatnonzero((heights > 0).any(1) & (heights < 0).any(1))
    pieces, cutters = pieces[some], cutters[some]
    direction = np.cross(piece_normals[some], cutter_normals[some])
    low, high = _segments(pieces, heights[some], direction)
    # A cutter that stops just short of the piece cuts it too, as so narrow a gap is closed.
    heights = _heights(cutters, pieces[:, 0], piece_normals[some], 2 * tolerance)
    cutter_low, cutter_high = _segments(cutters, heights, direction)
    overlap = np.minimum(high, cutter_high) - np.maximum(low, cutter_low)
    # Neighbours that share only a corner need no cut. But a piece may be narrower than the
    # tolerance, and is then cut by whatever comes near it.
    margin = tolerance * np.linalg.norm(direction, axis=1)
    return some[overlap > np.minimum(margin, high - low - 4 * margin)]


def _segments(
    triangles: np.ndarray, heights: np.ndarray, direction: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the range, along `direction`, of the points of each triangle whose height is 0."""
    places = np.einsum("nca,na->nc", triangles, direction)
    meets = (heights == 0) | (heights * heights[:, _NEXT] < 0)
    drop = heights - heights[:, _NEXT]
    places = places + (places[:, _NEXT] - places) * heights / np.where(drop != 0, drop, 1)
    return np.where(meets, places, np.inf).min(1), np.where(meets, places, -np.inf).max(1)


def _split(triangles: np.ndarray, heights: np.ndarray) -> np.ndarray:
    """Split each triangle in three where its height is 0. Corners lie both above and below."""
    above = heights > 0
    alone = np.where(above.sum(1) == 1, above.argmax(1), above.argmin(1))
    rows, corners = np.arange(len(triangles))[:, None], (alone[:, None] + np.arange(3)) % 3
    a, b, c = triangles[rows, corners].swapaxes(0, 1)
    at_a, at_b, at_c = heights[rows, corners].T[..., None]
    on_ab, on_ac = b + (a - b) * at_b / (at_b - at_a), c + (a - c) * at_c / (at_c - at_a)
    return np.stack([a, on_ab, on_ac, on_ab, b, c, on_ab, c, on_ac], 1).reshape(-1, 3, 3)
