"""Cutting a grid's cells by a level set: the one place where a level set's values are read."""

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor

from dcrm._grid.grid import Grid
from dcrm._grid.parts import crossings, marching, sharp_edges
from dcrm._grid.parts.crossings import Array
from dcrm._grid.parts.hubs import centroid_of, hubs_of
from dcrm._grid.parts.profiles import straightened

# A periodic axis is continued by this many nodes, so that nothing depends on where it starts.
_MARGIN = 6


class Simplices(NamedTuple):
    """Segments or triangles that each lie in one cell, with their normals pointing outwards."""

    #: The place of each one's cell in the list of cells that was asked for.
    owners: np.ndarray
    #: [simplex, vertex]: numbers that are equal where simplices share a vertex.
    keys: np.ndarray
    #: [simplex, vertex, axis], from 0 to 1 across the cell.
    local: Tensor


class Cut:
    """One sample's part, as the cells that hold it and the surface that passes through them.

    Only the zero of `level_set`, which is (*nodes) and negative inside, has any effect. Positions
    are differentiable in it. Internally, nodes are numbered on a lattice that has no periodic axis.
    """

    def __init__(self, grid: Grid, level_set: Tensor) -> None:
        self.grid, self.level_set = grid, level_set
        #: [corner, axis]
        self.corners = grid.corner_offsets
        #: The lattice's index of the grid's first node.
        self.margins = _MARGIN * np.array(grid.periodic)
        values = level_set.double().contiguous()
        for axis in np.flatnonzero(grid.periodic).tolist():
            nodes = torch.arange(-_MARGIN, grid.shape[axis] + _MARGIN + 1)
            values = values.index_select(axis, nodes % grid.shape[axis])
        edges = crossings.cut_edges(values.detach().numpy() <= 0)
        values, edges, fractions = crossings.snapped(straightened(values, edges), edges)
        #: The level set on the lattice, with exact zeros on the surface.
        self.values = plain = values.detach().numpy()
        #: On the lattice: whether each node is strictly inside the part, and strictly outside.
        self.below, self.above = plain < 0, plain > 0
        self.strides = crossings.strides_of(plain.shape)
        walls, outside = self._walls_of_one_cell(), self.above
        if level_set.requires_grad and (leaving := self._moving_nodes(walls)).any():
            outside = outside | leaving
            edges = crossings.cut_edges(~outside)
            fractions = crossings.zero_fractions(*crossings.lines_through(values, edges))
        solid = _at_any_corner(self.below) | walls
        #: Whether each cell holds any of the part.
        self.solid = self.cropped(solid, grid.cells)
        cut = self.solid & self.cropped(_at_any_corner(outside), grid.cells)
        #: [cell, axis]: the solid cells that the surface passes through.
        self.cells = _indices(np.flatnonzero(cut), grid.cells)
        #: The lattice's cut edges, and how far from its inner node the surface crosses each.
        self.edges, self.fractions = edges, fractions
        self._inside = ~outside

    def cropped(self, values: Array, shape: tuple[int, ...]) -> Array:
        """Return the grid's own part, of this shape, of an array on the lattice."""
        return values[tuple(slice(m, m + n) for m, n in zip(self.margins, shape, strict=True))]

    @property
    def signs(self) -> Tensor:
        """(*nodes): -1 inside the part, 0 on its surface and 1 outside."""
        signs = self.above.view(np.int8) - self.below.view(np.int8)
        return torch.from_numpy(self.cropped(signs, self.grid.shape))

    def _walls_of_one_cell(self) -> np.ndarray:
        """Return which cells lie between two faces on neighbouring planes of nodes.

        All their corners are zeros, as a gap's would be. A connected set of such cells is solid if
        more of the nodes round it are outside than inside.
        """
        walls = ~_at_any_corner(self.below | self.above)
        if not walls.any():
            return walls
        cells, votes = np.argwhere(walls), np.zeros(walls.sum())
        signs = np.pad(self.above.view(np.int8) - self.below.view(np.int8), 1)
        for corner in self.corners:
            for outwards in np.diag(2 * corner - 1):
                votes += signs[*(cells + 1 + corner + outwards).T]
        sets = ndimage.label(walls)[0][walls]
        walls[*cells.T] = np.bincount(sets, votes)[sets] > 0
        return walls

    def _moving_nodes(self, walls: np.ndarray) -> np.ndarray:
        """Return the nodes on the surface that count as outside when a gradient is wanted.

        Only a cut cell follows its surface, so the derivative is that of a part which shrinks.
        """
        by_void = np.pad(_at_any_corner(self.above), 1, constant_values=True)
        zeros = ~(self.below | self.above)
        return zeros & _at_any_corner(by_void) & ~_at_any_corner(np.pad(walls, 1))

    @cached_property
    def _numbers(self) -> np.ndarray:
        """[axis, low node]: the place of each cut edge among `edges`."""
        numbers = np.zeros((self.grid.dim, self._inside.size), np.int32)
        numbers[self.edges.axes, self.edges.low] = np.arange(len(self.fractions))
        return numbers

    @cached_property
    def _vertices(self) -> tuple[np.ndarray, Tensor, sharp_edges.Bends]:
        """The crossings and then the bends, each as a node and an offset from it; and the bends."""
        axes, inner, outer = self.edges
        directions = np.eye(self.grid.dim)[axes] * np.sign(outer - inner)[:, None]
        offsets = self.fractions[:, None] * torch.from_numpy(directions)
        bends = sharp_edges.find_bends(self._inside, self.edges, self._numbers, offsets)
        anchors = _indices(np.concatenate([inner, inner[bends.first]]), self._inside.shape)
        return anchors, torch.cat([offsets, bends.offsets]), bends

    @cached_property
    def surface(self) -> Simplices:
        """The facets that cut through `cells`."""
        return self.simplices(self.cells, None)

    def simplices(self, cells: np.ndarray, face: int | None) -> Simplices:
        """Return the cuts through these cells or, with a `face`, the part of it that is inside.

        `cells` is [cell, axis], and faces are numbered as in `marching.table`.
        """
        cells = cells + self.margins
        nodes = (cells @ self.strides)[:, None] + self.corners @ self.strides
        patterns = self._inside.take(nodes) @ (1 << np.arange(len(self.corners)))
        table = marching.table(self.grid.dim, face)
        sizes = (table[..., 0] >= 0).sum(2)[patterns]
        empty = np.zeros((0, self.grid.dim), int)
        found = [Simplices(empty[:, 0], empty, torch.zeros(0, *[self.grid.dim] * 2).double())]
        for size in np.flatnonzero(np.bincount(sizes.ravel())[1:]) + 1:
            owners, polygons = np.nonzero(sizes == size)
            first, second = np.moveaxis(table[patterns[owners], polygons, :size], 2, 0)
            axes = self.grid.dim - 1 - ((first ^ second) >> 1)
            crossing = self._numbers[axes, nodes[owners[:, None], first & second]]
            # A polygon's vertex is its place among `_vertices`, or -1 less its cell's corner.
            vertices = np.where(first == second, -1 - first, crossing)
            for rows, polygon in self._with_bends(vertices):
                found += self._split(owners[rows], cells[owners[rows]], polygon, face)
        owners, keys, local = zip(*found, strict=True)
        order = np.argsort(owners := np.concatenate(owners), kind="stable")
        return Simplices(owners[order], np.concatenate(keys)[order], torch.cat(local)[order])

    def _with_bends(self, vertices: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
        """Put the bends into these polygons. Return the rows and the polygons of each new size."""
        bends, count = self._vertices[2], len(self.fractions)
        if not len(bends.first):
            return [(np.arange(len(vertices)), vertices)]
        following = np.roll(vertices, -1, 1)
        if self.grid.dim == 2:
            following[:, 1] = -1  # a segment is not closed
        has_bend = np.zeros(count + len(self.corners), bool)
        has_bend[bends.first] = has_bend[bends.second] = True
        sides = np.nonzero(has_bend[vertices] & has_bend[following])
        known = np.minimum(*bends[:2]) * count + np.maximum(*bends[:2])
        ends = vertices[sides].astype(int), following[sides].astype(int)
        asked = np.minimum(*ends) * count + np.maximum(*ends)
        places = (order := known.argsort())[np.searchsorted(known[order], asked) % len(known)]
        between = np.full_like(vertices, -1)
        between[sides] = np.where(known[places] == asked, count + places, -1)
        both = np.stack([vertices, between], 2).reshape(len(vertices), -1)
        used = np.stack([np.ones(vertices.shape, bool), between >= 0], 2).reshape(both.shape)
        sizes = used.sum(1)
        groups = (np.flatnonzero(sizes == size) for size in np.unique(sizes))
        return [(rows, both[rows][used[rows]].reshape(len(rows), -1)) for rows in groups]

    def _split(
        self, owners: np.ndarray, cells: np.ndarray, vertices: np.ndarray, face: int | None
    ) -> list[Simplices]:
        """Split polygons of one size into simplices, in a way that no mirroring changes."""
        dim, size = self.grid.dim, vertices.shape[1]
        keys, local = self._located(cells, vertices)
        if dim == 2:
            pairs = np.arange(size - 1)[:, None] + [0, 1]
            return [
                _gathered(owners, keys, local, np.broadcast_to(pairs, (len(keys), size - 1, 2)))
            ]
        plain, is_bend = local.detach().numpy(), vertices >= len(self.fractions)
        # Along a periodic axis, the centroid depends on where the period starts.
        away = (plain + (cells - self._centroid)[:, None]) * (self.margins == 0)
        hubs, has_apex = hubs_of(plain, is_bend, away)
        # A polygon with no best hub is fanned from its middle, which lies on its sharp edge if any.
        weights = torch.from_numpy(is_bend | (is_bend.sum(1, keepdims=True) < 2))[..., None]
        apexes = (local * weights).sum(1) / weights.sum(1)
        if len(some := np.flatnonzero(is_bend.sum(1) >= 3)):
            meet, corners = sharp_edges.corner_points(local[some], is_bend[some])
            has_apex[some[meet]] = True
            apexes = apexes.index_copy(0, torch.from_numpy(some[meet]), corners)
        some, rest, ring = np.flatnonzero(has_apex), np.flatnonzero(~has_apex), np.arange(size)
        # An apex is known by one of its polygon's vertices, its cell's parity, and the face.
        apex_keys = keys[some].max(1) * 8 + cells[some] % 2 @ [4, 2, 1]
        apex_keys = -1 - (apex_keys * 8 + (6 if face is None else face))
        round_apex = np.stack([np.full(size, size), ring, (ring + 1) % size], 1)
        fans = np.array([[0, k, k + 1] for k in range(1, size - 1)])
        return [
            _gathered(
                owners[some],
                np.column_stack([keys[some], apex_keys]),
                torch.cat([local[some], apexes[some, None]], 1),
                np.broadcast_to(round_apex, (len(some), size, 3)),
            ),
            _gathered(
                owners[rest], keys[rest], local[rest], (hubs[rest, None, None] + fans) % size
            ),
        ]

    @cached_property
    def _centroid(self) -> np.ndarray:
        return centroid_of(self._inside)

    def _located(self, cells: np.ndarray, vertices: np.ndarray) -> tuple[np.ndarray, Tensor]:
        """Return the key of each polygon's vertices, and their positions in its cell."""
        anchors, offsets, _ = self._vertices
        is_corner = vertices < 0
        local = torch.from_numpy(self.corners[(-1 - vertices) * is_corner]).double()
        rows, columns = np.nonzero(~is_corner)
        others = vertices[rows, columns]
        local[rows, columns] = offsets[others] + torch.from_numpy(anchors[others] - cells[rows])
        plain = local.detach().numpy()
        nearest = plain.round()
        nodes = (cells @ self.strides)[:, None] + nearest.astype(int) @ self.strides
        at_node = (np.abs(plain - nearest) < 1e-12).all(2)
        return np.where(at_node, nodes, self._inside.size + vertices.astype(int)), local


class Cutter:
    """Makes a `Cut` of each sample. It remembers the last, as a solve asks for it several times."""

    def __init__(self) -> None:
        self._last: Cut | None = None

    def __call__(self, grid: Grid, level_sets: Tensor) -> Iterator[Cut]:
        """Yield the cut of each of these level sets, (N, 1, *nodes)."""
        for level_set in level_sets[:, 0]:
            last = self._last
            if level_set.requires_grad:
                yield Cut(grid, level_set)
            elif last is not None and last.grid == grid and last.level_set.equal(level_set):
                yield last
            else:
                self._last = Cut(grid, level_set)
                yield self._last


def _gathered(owners: np.ndarray, keys: np.ndarray, local: Tensor, picks: np.ndarray) -> Simplices:
    """Return the simplices that `picks`, [polygon, simplex, vertex], takes from each polygon."""
    flat = (picks + keys.shape[1] * np.arange(len(keys))[:, None, None]).reshape(-1, picks.shape[2])
    return Simplices(owners.repeat(picks.shape[1]), keys.take(flat), local.flatten(0, 1)[flat])


def area_vectors(vertices: Tensor) -> Tensor:
    """Return each simplex's normal times its area, from [simplex, vertex, axis]."""
    edges = vertices[:, 1:] - vertices[:, :1]
    if vertices.shape[2] == 2:
        return torch.stack([edges[:, 0, 1], -edges[:, 0, 0]], 1)
    return torch.linalg.cross(edges[:, 0], edges[:, 1]) / 2


def _indices(flat: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    return np.stack(np.unravel_index(flat, shape), 1)


def _at_any_corner(nodes: np.ndarray) -> np.ndarray:
    """Return, for each cell, whether any of its corners is true."""
    for axis in range(nodes.ndim):
        before = (slice(None),) * axis
        nodes = nodes[*before, :-1] | nodes[*before, 1:]
    return nodes
