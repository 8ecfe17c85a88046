"""The signed distance from the nodes of a grid to the surface of a mesh's solid."""

from collections.abc import Callable
from functools import reduce
from itertools import product

import numpy as np

from dcrm._files.meshes import rays
from dcrm._files.meshes.shells import Shells
from dcrm._files.meshes.solid import Solid, solid_of
from dcrm._files.stored import optional
from dcrm._support.errors import InputError

#: The distance is exact within this many cells of the surface, and interpolated further off.
EXACT_CELLS = 2
_COARSEST_STRIDE = 8
_QUERIES_AT_ONCE = 2**18
# Lines of nodes are moved by this much, far less than any tolerance, so that they do not run along
# the faces and edges that a regular part has on them.
_ASIDE = np.array([1.37e-7, 2.91e-7])

Axes = list[np.ndarray]
# The nodes of a wall of one cell are moved this fraction of a cell inside, to tell it from a gap.
_JUST_INSIDE = 1e-7


def signed_distance(
    shells: Shells, axes: Axes, tolerance: float, locate: Callable[[np.ndarray], str]
) -> np.ndarray:
    """Return the distance, negative inside, at the nodes whose x, y and z are in `axes`.

    A node within `tolerance` of the surface lies on it. `locate` gives a point's place in the
    file, for a message.
    """
    lines = np.stack(np.meshgrid(*axes[:2], indexing="ij"), -1).reshape(-1, 2)
    crossings = rays.crossings(shells, lines + _ASIDE)
    windings = crossings.windings(len(shells)).tocoo()
    # A simple shell winds once round its inside: +1 if it faces outwards, and -1 if not.
    unusual = windings.data != np.where(shells.faces_outwards, 1, -1)[windings.col]
    overlaps_itself = shells.touches_itself.copy()
    overlaps_itself[windings.col[unusual]] = True
    solid = solid_of(shells, overlaps_itself, tolerance, locate)
    if not len(solid.surface):
        raise InputError("It is far thinner than a cell. Use a finer spacing, in the file's units.")

    longest_side = max(axis[1] - axis[0] for axis in axes)
    distance = _unsigned(_Nearest(solid.surface), axes, EXACT_CELLS * longest_side)
    solid_above = solid.nesting.is_solid((windings.tocsr() != 0).astype(int))
    inside = _inside(crossings, solid_above, axes)
    if len(solid.buried):
        # Rounding leaves slits between faces that touch, and a node may fall into one.
        nearest, slit = _Nearest(solid.buried), 3 * tolerance
        nodes = np.nonzero((_unsigned(nearest, axes, slit) < slit) & (distance > slit))
        inside[nodes] = solid.buried_in_solid[nearest(_points(axes, nodes))[1]]
    on_surface = distance <= tolerance
    np.negative(distance, out=distance, where=inside)
    distance[on_surface] = 0
    distance[_nodes_of_thin_walls(solid, on_surface, axes, locate)] = -_JUST_INSIDE * longest_side
    return distance


class _Nearest:
    """Finds the nearest of some triangles to each point, with libigl's bounding box tree."""

    def __init__(self, triangles: np.ndarray) -> None:
        vertices = np.ascontiguousarray(triangles).reshape(-1, 3)
        self._mesh = vertices, np.arange(len(vertices), dtype=np.int64).reshape(-1, 3)
        self._tree = optional("igl").AABB()
        self._tree.init(*self._mesh)

    def __call__(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the distance to that triangle, and its index."""
        distances, indices = np.empty(len(points)), np.empty(len(points), int)
        for first in range(0, len(points), _QUERIES_AT_ONCE):
            some = slice(first, first + _QUERIES_AT_ONCE)
            distances[some], indices[some], _ = self._tree.squared_distance(
                *self._mesh, points[some]
            )
        return np.sqrt(distances), indices


def _points(axes: Axes, nodes: tuple[np.ndarray, ...]) -> np.ndarray:
    return np.stack([axis[index] for axis, index in zip(axes, nodes, strict=True)], 1)


def _unsigned(nearest: _Nearest, axes: Axes, reach: float) -> np.ndarray:
    """Return the distance at every node: exact within `reach`, and interpolated further off.

    It starts on a coarse grid and halves its step along one axis at a time. Midway between two
    points that are 2 h apart, a squared distance is at least the mean of theirs less h^2. By that
    bound, most new nodes are known to be out of reach without a search.
    """
    steps = np.array([axis[1] - axis[0] for axis in axes])
    strides = [_COARSEST_STRIDE] * 3

    def coordinates() -> Axes:
        """Return the axes at the present strides. They reach the last node or go beyond it."""
        return [
            axis[0] + step * np.arange(0, len(axis) + stride - 1, stride)
            for axis, step, stride in zip(axes, steps, strides, strict=True)
        ]

    coarse = np.stack(np.meshgrid(*coordinates(), indexing="ij"), -1)
    distance = nearest(coarse.reshape(-1, 3))[0].reshape(coarse.shape[:3])
    least_square = distance**2
    while max(strides) > 1:
        axis = int(np.argmax(strides))
        strides[axis] //= 2
        step, finer = float(strides[axis] * steps[axis]), coordinates()
        count = len(finer[axis])
        before = (slice(None),) * axis + (slice(count // 2),)
        after = (slice(None),) * axis + (slice(1, count // 2 + 1),)
        middle = (distance[before] + distance[after]) / 2
        middle_least = (least_square[before] + least_square[after]) / 2 - step**2
        # Coarse grids search further, since finer ones interpolate their values.
        nodes = np.nonzero(middle_least <= (reach + 2 * (step - steps[axis])) ** 2)
        finer[axis] = finer[axis][1::2]
        middle[nodes] = exact = nearest(_points(finer, nodes))[0]
        middle_least[nodes] = exact**2
        distance = _interleaved(distance, middle, axis, count)
        least_square = _interleaved(least_square, middle_least, axis, count)
    return distance


def _interleaved(even: np.ndarray, odd: np.ndarray, axis: int, count: int) -> np.ndarray:
    """Return `count` layers along `axis`, taken from the two arrays in turn."""
    both = np.empty((*even.shape[:axis], count, *even.shape[axis + 1 :]), even.dtype)
    layers = both.swapaxes(0, axis)
    layers[::2], layers[1::2] = even.swapaxes(0, axis)[: (count + 1) // 2], odd.swapaxes(0, axis)
    return both


def _inside(crossings: rays.Crossings, solid_above: np.ndarray, axes: Axes) -> np.ndarray:
    """Return whether each node is solid, given whether its line is solid above each crossing."""
    shape = [len(axis) for axis in axes]
    changes = np.zeros((shape[0] * shape[1], shape[2]), np.int8)
    first_above = np.searchsorted(axes[2], crossings.height)
    change = np.diff(solid_above.astype(np.int8), prepend=np.int8(0))
    np.add.at(changes, (crossings.line, first_above), change)
    return changes.cumsum(1, dtype=np.int8).reshape(shape) > 0


def _nodes_of_thin_walls(
    solid: Solid, on_surface: np.ndarray, axes: Axes, locate: Callable[[np.ndarray], str]
) -> np.ndarray:
    """Return a mask of the corners of the solid cells whose corners all lie on the surface.

    Zeros alone do not say whether such a cell is a wall or a gap, and the solver takes it for a
    gap. The corners of a wall must be put just inside.
    """
    corners = [*product((slice(-1), slice(1, None)), repeat=3)]
    cells = np.nonzero(reduce(np.logical_and, (on_surface[corner] for corner in corners)))
    in_wall = np.zeros_like(on_surface)
    if not len(cells[0]):
        return in_wall
    # The probes avoid a cell's centre, where two bodies may well touch.
    probes = _points([axis[:-1] + 0.4871 * np.diff(axis) for axis in axes], cells)
    is_wall = solid.contains(probes)
    for corner in corners:
        in_wall[corner][tuple(index[is_wall] for index in cells)] = True
    filled = ~is_wall & reduce(np.logical_or, (in_wall[corner][cells] for corner in corners))
    if filled.any():
        raise InputError(
            f"Near {locate(probes[filled][0])}, a wall of one cell borders a gap of one cell, and "
            "the grid cannot hold both. Use a finer spacing."
        )
    return in_wall
