"""The surface as a graph of patches, on which its faces are found.

A patch is one polygon of marching squares or cubes, or one side of a cell. Its normal is far more
reliable than those of its triangles, which may be slivers.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse, spatial

from dcrm._grid.parts.facets import Facets
from dcrm._support.graphs import components

#: The most faces that share one patch, as they do at the corner of a box.
SLOTS = 3
# Unit normals whose mean is this long agree to a twentieth of a degree, which allows for float32.
_COPLANAR = 1 - 1e-7


@dataclass
class Patches:
    """Each array but `of_facet` and `links` has a row for each patch."""

    #: The number of each facet's patch.
    of_facet: np.ndarray
    #: [2, link]: the pairs of patches that share an edge.
    links: np.ndarray
    #: The areas, in cells.
    areas: np.ndarray
    normals: np.ndarray
    #: The centroids, in cells, so that one limit on a distance serves all axes.
    centres: np.ndarray
    #: Whether it cuts through its cell, rather than lying on a side of it.
    is_cut: np.ndarray
    #: Whether it is known to lie in a plane: it is a cell's side, or the surface is flat all round
    #: one of its vertices.
    is_planar: np.ndarray

    @classmethod
    def of(cls, facets: Facets, sharp: float) -> "Patches":
        """Join the facets within each cell, except across a kink of `sharp` or more."""
        areas, normals = facets.areas.detach().numpy(), facets.normals.detach().numpy()
        vertices, vertex_count = facets.mesh
        first, second = pairs = _facets_that_touch(vertices, vertex_count)
        cells = np.ravel_multi_index(tuple(facets.cells.T), facets.grid.cells)
        alike = (cells[first] == cells[second]) & (facets.is_cut[first] == facets.is_cut[second])
        local = facets.local.detach().numpy()
        alike[alike] = dot(*normals.take(pairs[:, alike], 0)) > np.cos(sharp)
        of_facet = components(len(facets), pairs[:, alike])
        patch_areas = np.bincount(of_facet, areas)
        centres = np.einsum("fva->fa", local) / facets.grid.dim
        centres = summed(of_facet, (centres + facets.cells) * areas[:, None])
        patch_normals = unit(summed(of_facet, normals * areas[:, None]))
        round_vertex = summed(vertices.ravel(), np.repeat(normals, vertices.shape[1], 0))
        is_flat = norm(round_vertex) > _COPLANAR * np.bincount(vertices.ravel())
        # The centre of a polygon's fan belongs to that patch alone, so its flatness proves nothing.
        any_patch = np.zeros(vertex_count, int)
        any_patch[vertices] = of_facet[:, None]
        is_shared = any_patch[vertices] != of_facet[:, None]
        is_flat &= np.bincount(vertices[is_shared], minlength=vertex_count) > 0
        is_cut = np.bincount(of_facet, facets.is_cut) > 0
        is_planar = ~is_cut
        is_planar[of_facet[np.flatnonzero(is_flat[vertices]) // vertices.shape[1]]] = True
        links = of_facet[pairs[:, ~alike]]
        centres /= patch_areas[:, None]
        in_cells = patch_areas / cell_area(facets)
        return cls(of_facet, links, in_cells, patch_normals, centres, is_cut, is_planar)

    def __len__(self) -> int:
        return len(self.areas)

    def restricted(self, kept: np.ndarray) -> "Patches":
        """Return the graph of the `kept` patches alone, numbered afresh, and with no facets."""
        links = (kept.cumsum() - 1)[self.links[:, kept[self.links].all(0)]]
        rows = self.areas, self.normals, self.centres, self.is_cut, self.is_planar
        return Patches(self.of_facet[:0], links, *(values[kept] for values in rows))

    @property
    def dim(self) -> int:
        return self.normals.shape[1]

    @cached_property
    def kinks(self) -> np.ndarray:
        """The angle between the normals of each link's patches, in radians."""
        return angle(*self.normals.take(self.links, 0))

    @cached_property
    def _adjacency(self) -> sparse.csr_array:
        ends = np.c_[self.links, self.links[::-1]]
        return sparse.csr_array((np.ones(ends.shape[1], bool), tuple(ends)), (len(self),) * 2)

    def neighbours(self, some: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return a row for each neighbour of `some`: whose it is, by place, and its number."""
        rows = self._adjacency[some]
        return np.repeat(np.arange(len(some)), np.diff(rows.indptr)), rows.indices

    def largest(self, by_link: np.ndarray) -> np.ndarray:
        """Return, for each patch, the largest of its links' values, or zero."""
        found = np.zeros(len(self))
        for ends in self.links:
            np.maximum.at(found, ends, by_link.astype(float))
        return found

    def nearest(
        self, seeds: np.ndarray, labels: np.ndarray, through: np.ndarray, steps: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """Find the nearest seed of each label that a walk over the surface reaches.

        Args:
            seeds: The numbers of the patches from which walks start. One may occur several times.
            labels: Each seed's label, zero or more.
            through: Whether each patch may be entered.
            steps: The most links in a walk.

        Returns:
            A row for each patch of `through` and each label that reaches it: the patch, and the
            place in `seeds` of that label's nearest seed. They are sorted by patch, and then by
            distance.
        """
        beside = through.copy()
        beside[self.links[through[self.links[::-1]]]] = True
        found = np.flatnonzero(beside[seeds])
        patches, count = seeds[found], labels.max(initial=0) + 1
        is_new = np.ones(len(found), bool)
        for _ in range(steps):
            rows, reached = self.neighbours(patches[is_new])
            known = len(found)
            patches, found = np.r_[patches, reached], np.r_[found, found[is_new][rows]]
            rows = np.flatnonzero(through[patches])
            offsets = self.centres.take(patches[rows], 0) - self.centres.take(seeds[found[rows]], 0)
            rows = rows[np.argsort(patches[rows] + norm(offsets) / (4 * steps + 4), kind="stable")]
            keys = patches[rows] * count + labels[found[rows]]
            rows = rows[np.sort(np.unique(keys, return_index=True)[1])]
            patches, found, is_new = patches[rows], found[rows], rows >= known
        return patches, found

    def staircase_links(self) -> np.ndarray:
        """Return whether each link is a corner in the staircase by which a mask follows a slope.

        At such a corner one side is a riser, a single cell between two treads that face the same
        way. Where the slope passes 45 degrees, both sides may be risers of two cells.
        """
        dim, both_ways = self.dim, np.c_[self.links, self.links[::-1]]
        start, end = both_ways
        along = (self.centres[end] - self.centres[start]) * (np.abs(self.normals[start]) < 0.5)
        axis = np.abs(along).argmax(1)
        forwards = (along.sum(1) > 0).astype(int)
        following = np.broadcast_to(np.arange(len(self))[:, None, None], (len(self), dim, 2)).copy()
        following[start, axis, forwards] = end
        behind = following[start, axis, 1 - forwards]
        further = following[behind, axis, 1 - forwards]

        def parallel(first: np.ndarray, second: np.ndarray) -> np.ndarray:
            return dot(self.normals[first], self.normals[second]) > 0.5

        of_one = parallel(behind, end)
        of_two = parallel(behind, start) & parallel(further, end)
        return of_one.reshape(2, -1).any(0) | of_two.reshape(2, -1).all(0)


def across_seams(facets: Facets) -> np.ndarray:
    """Return [2, pair]: the facets that meet where a periodic axis wraps round."""
    grid, found = facets.grid, [np.zeros((2, 0), int)]
    for axis in np.flatnonzero(grid.periodic):
        vertices = facets.local.detach().numpy() + facets.cells[:, None]
        ends, middles = [], []
        for end in (0, grid.cells[axis]):
            is_on = vertices[..., axis] == end
            ends.append(np.flatnonzero(is_on.sum(1) == grid.dim - 1))
            sums = (vertices[ends[-1]] * is_on[ends[-1], :, None]).sum(1)
            middles.append(np.delete(sums, axis, 1))
        if len(ends[0]) and len(ends[1]):
            gaps, partners = spatial.KDTree(middles[1]).query(middles[0])
            found.append(np.stack([ends[0], ends[1][partners]])[:, gaps < 1e-6])
    return np.concatenate(found, 1)


def cell_area(facets: Facets) -> float:
    """Return the area of a cell's side, or the geometric mean if they differ."""
    return float(np.prod(facets.grid.spacing) ** (1 - 1 / facets.grid.dim))


def _facets_that_touch(vertices: np.ndarray, count: int) -> np.ndarray:
    """Return [2, pair]: the segments that share a vertex, or the triangles that share an edge."""
    keys = vertices
    if (dim := vertices.shape[1]) == 3:
        following = np.roll(vertices, 1, 1)
        keys = np.minimum(vertices, following) * count + np.maximum(vertices, following)
    order = np.argsort(keys, axis=None)
    shared = np.flatnonzero(np.diff(keys.take(order)) == 0)
    return np.stack([order[shared], order[shared + 1]]) // dim


def table(patches: np.ndarray, values: np.ndarray, width: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the distinct ones of sorted `patches`, and the first `width` values of each.

    A row that has fewer repeats its first value.
    """
    distinct, starts, counts = np.unique(patches, return_index=True, return_counts=True)
    columns = np.arange(width)
    return distinct, values[starts[:, None] + columns * (columns < counts[:, None])]


def summed(groups: np.ndarray, rows: np.ndarray) -> np.ndarray:
    return np.stack([np.bincount(groups, column) for column in rows.T], 1)


def dot(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return np.einsum("...a,...a->...", first, second)


def norm(vectors: np.ndarray) -> np.ndarray:
    return np.sqrt(dot(vectors, vectors))


def unit(vectors: np.ndarray) -> np.ndarray:
    return vectors / norm(vectors).clip(min=1e-300)[..., None]


def angle(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Return the angle between unit vectors, in radians."""
    return np.arccos(dot(first, second).clip(-1, 1))
