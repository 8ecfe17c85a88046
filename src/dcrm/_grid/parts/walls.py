"""Finding walls and gaps that are too thin for the grid."""

import numpy as np

from dcrm._grid.grid import Grid, at
from dcrm._grid.parts.selecting import place

# Two faces of one wall have normals whose cosine is under this. A corner's have not.
_OPPOSED = -0.85
# A wall of one cell is let through, for all that rounding and curvature take off it.
_THINNEST, _NOTHING = 0.95, 0.01


def doubts_about_walls(distance: np.ndarray, grid: Grid, origin: np.ndarray) -> list[str]:
    """Of one sample. Nodes two apart, both on one side, may face away from each other."""
    doubts, spacing = dict[bool, str](), np.array(grid.spacing)
    for axis in (axis for axis, count in enumerate(grid.shape) if count > 4):
        low, middle, high = (
            distance[at(slice(k, k + grid.shape[axis] - 2), *[slice(None)] * (grid.dim - 1 - axis))]
            for k in range(3)
        )
        steepest = np.abs(middle - low).max()
        near = np.flatnonzero((np.abs(low + high) < 2 * steepest) & (low * high > 0))
        first = np.transpose(np.unravel_index(near, low.shape))
        step = np.eye(grid.dim, dtype=int)[axis]
        ends = first, first + 2 * step
        values, side = [distance[*end.T] for end in ends], np.sign(low.ravel()[near])
        slopes = [_slopes(distance, end, axis, k) / spacing for k, end in enumerate(ends)]
        with np.errstate(all="ignore"):
            lengths = [np.linalg.norm(slope, axis=1) for slope in slopes]
            back, ahead = (
                side[:, None] * v / n[:, None] for v, n in zip(slopes, lengths, strict=True)
            )
            span = spacing[axis] * (ahead - back)[:, axis]
            width = span - side * (values[0] / lengths[0] + values[1] / lengths[1])
            cells = width / np.abs(ahead * spacing).max(1)
            # A gap that holds a single node is bridged, as that node belongs to both its sides.
            thin = (cells < np.where(side > 0, _THINNEST, np.inf)) & (cells > _NOTHING)
            thin &= ((back * ahead).sum(1) < _OPPOSED) & (abs(ahead[:, axis]) >= grid.dim**-0.5)
        for wall in (True, False):
            for k in np.flatnonzero(thin & ((side > 0) == wall))[:1]:
                doubts[wall] = (
                    f"Near {place((first[k] + step) * spacing + origin)}, the part has "
                    + (
                        f"a wall of {width[k]:.2g}, which is thinner than a cell and may be lost"
                        if wall
                        else f"a gap of {width[k]:.2g}, which is under two cells and is bridged"
                    )
                    + ". Use a finer grid."
                )
    return [*doubts.values()]


def _slopes(distance: np.ndarray, nodes: np.ndarray, axis: int, high: int) -> np.ndarray:
    """[node, axis], for each step of the grid. Along `axis` they are taken on the far side."""
    slopes, last = [], np.subtract(distance.shape, 1)
    for k, step in enumerate(np.eye(distance.ndim, dtype=int)):
        below = (nodes - step * (k != axis or not high)).clip(0, last)
        above = (nodes + step * (k != axis or high)).clip(0, last)
        slopes.append((distance[*above.T] - distance[*below.T]) / (above - below)[:, k].clip(1))
    return np.transpose(slopes)
