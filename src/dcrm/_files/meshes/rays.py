"""Find which shells enclose a point, by counting where a line along z crosses them."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from dcrm._files.meshes import boxes
from dcrm._files.meshes.shells import Shells


@dataclass(frozen=True)
class Crossings:
    """Where lines along z cross the shells, sorted by line and then by height."""

    line: np.ndarray
    height: np.ndarray
    shell: np.ndarray
    #: By how much the shell's winding number changes there.
    change: np.ndarray

    def windings(self, shell_count: int) -> sparse.csr_array:
        """Return (crossings, shells): each shell's winding number just above each crossing."""
        order = np.lexsort((self.shell, self.line))
        # A line leaves each shell as often as it enters, so the sum returns to 0 between shells.
        winding = self.change[order].cumsum()
        inside = np.flatnonzero(winding[:-1])
        start, lengths = order[inside], order[inside + 1] - order[inside]
        rows = np.arange(lengths.sum()) + np.repeat(start - (lengths.cumsum() - lengths), lengths)
        entries = winding[inside].repeat(lengths), (rows, self.shell[start].repeat(lengths))
        return sparse.csr_array(entries, shape=(len(order), shell_count))


def crossings(shells: Shells, lines: np.ndarray) -> Crossings:
    """Return the crossings of the lines whose x and y are the rows of `lines`."""
    line, facet, height, direction = boxes.joined(_hits(shells.triangles, lines))
    order = np.lexsort((height, line))
    change = direction * shells.weights[facet]
    return Crossings(line[order], height[order], shells.labels[facet[order]], change[order])


def enclosing(shells: Shells, points: np.ndarray) -> sparse.csr_array:
    """Return (points, shells), which is 1 where the shell encloses the point."""
    found = []
    for point, facet, height, direction in _hits(shells.triangles, points[:, :2]):
        change = direction * shells.weights[facet] * (height < points[point, 2])
        pairs, of_pair = np.unique(point * len(shells) + shells.labels[facet], return_inverse=True)
        found.append(pairs[np.bincount(of_pair, change) != 0])
    point, shell = np.divmod(np.concatenate(found), len(shells))
    ones = np.ones(len(point), int)
    return sparse.csr_array((ones, (point, shell)), shape=(len(points), len(shells)))


def _hits(triangles: np.ndarray, lines: np.ndarray) -> Iterator[tuple[np.ndarray, ...]]:
    """Yield each crossing's line, facet, height and direction, for a batch of lines at a time.

    The direction is +1 where a rising line enters the facet's front, and -1 at its back.
    """
    x, y, z = np.ascontiguousarray(triangles.transpose(2, 1, 0))  # each is (corners, facets)
    following = [1, 2, 0]
    for line, facet in boxes.overlapping((lines, lines), boxes.bounds(triangles[..., :2])):
        u, v = x.take(facet, 1) - lines[line, 0], y.take(facet, 1) - lines[line, 1]
        # Twice the area between the line and each side. Its neighbour finds the exact opposite.
        areas = u * v[following] - v * u[following]
        # A line that meets a side is taken to pass a little further along x, and less along y.
        tie = np.where(v != v[following], v - v[following], u[following] - u)
        turns = np.sign(np.where(areas != 0, areas, tie)).sum(0)
        hit = np.flatnonzero((np.abs(turns) == 3) & areas.any(0))
        areas, facet = areas[:, hit], facet[hit]
        height = (areas[following] * z[:, facet]).sum(0) / areas.sum(0)
        yield line[hit], facet, height, -np.sign(turns[hit]).astype(int)
