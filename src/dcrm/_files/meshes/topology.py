"""A triangle mesh with shared vertices, and the edges that join its facets."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np


@dataclass(frozen=True)
class Mesh:
    """Each facet is listed once, however many copies of it the file holds."""

    #: (vertices, 3)
    vertices: np.ndarray
    #: (facets, 3): the indices of each facet's vertices, in rising order.
    facets: np.ndarray
    #: For each facet, the copies that run in that order less those that run against it.
    net_copies: np.ndarray

    @classmethod
    def of(cls, vertices: np.ndarray, facets: np.ndarray, net_copies: np.ndarray) -> "Mesh":
        """Merge the copies of each facet, and drop the facets that repeat a vertex."""
        a, b, c = facets.T
        turn = np.sign(b - a) * np.sign(c - a) * np.sign(c - b)
        proper = turn != 0
        distinct, copy_of = unique_rows(np.sort(facets[proper], axis=1))
        net = np.bincount(copy_of, (turn * net_copies)[proper], len(distinct))
        return cls(vertices, distinct, net.astype(int))

    @cached_property
    def _edges(self) -> tuple[np.ndarray, np.ndarray]:
        keys = self.facets[:, [0, 1, 0]] * len(self.vertices) + self.facets[:, [1, 2, 2]]
        distinct, numbers = np.unique(keys.ravel(), return_inverse=True)
        return np.stack(np.divmod(distinct, len(self.vertices)), 1), numbers.reshape(-1, 3)

    @property
    def edges(self) -> np.ndarray:
        """(edges, 2): the indices of each edge's vertices, in rising order."""
        return self._edges[0]

    @property
    def sides(self) -> np.ndarray:
        """(facets, 3): the edge from each corner to the next. The third runs against its edge."""
        return self._edges[1]

    @cached_property
    def uses(self) -> np.ndarray:
        """The number of facets at each edge: 1 at a hole, and over 2 where bodies touch."""
        return np.bincount(self.sides.ravel(), minlength=len(self.edges))


def unique_rows(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return what `np.unique(rows, axis=0, return_inverse=True)` does, several times sooner."""
    order = np.lexsort(rows.T[::-1])
    ordered = rows[order]
    is_first = np.ones(len(rows), bool)
    is_first[1:] = (ordered[1:] != ordered[:-1]).any(1)
    inverse = np.empty(len(rows), np.int64)
    inverse[order] = is_first.cumsum() - 1
    return ordered[is_first], inverse


def normals_and_areas(triangles: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each triangle's unit normal, which is zero if it is degenerate, and its area."""
    cross = np.cross(triangles[:, 1] - triangles[:, 0], triangles[:, 2] - triangles[:, 0])
    lengths = np.linalg.norm(cross, axis=1)
    return cross / np.where(lengths > 0, lengths, 1)[:, None], lengths / 2
