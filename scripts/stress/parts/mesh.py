"""A fitted mesh of a shape, in scikit-fem's curved nine-node quadrilaterals or 27-node bricks."""

from dataclasses import dataclass
from functools import cache
from itertools import product

import numpy as np
import skfem
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree
from skfem.quadrature import get_quadrature

from scripts.stress.parts.shapes import Block, Shape

_ELEMENTS = {2: skfem.ElementQuad2(), 3: skfem.ElementHex2()}
_SIDES = {2: skfem.ElementLineP2(), 3: skfem.ElementQuad2()}
# Elements along a block's edge of unit `divisions`.
_DENSITY = {2: 7, 3: 3}


@dataclass(frozen=True)
class Points:
    """Gauss points in elements or on their sides. Each array starts with (element, point).

    `values` and `slopes` are those of the element's shape functions, whose nodes are `nodes`.
    """

    nodes: np.ndarray
    local: np.ndarray
    x: np.ndarray
    weights: np.ndarray
    values: np.ndarray
    slopes: np.ndarray
    normals: np.ndarray | None = None


class Mesh:
    """The mesh of a shape that is turned by `rotation`, with `refinement` times the elements.

    `inside` and `surface` hold the Gauss points. Each of the surface's sides has an `owner`, its
    element, and lies on the shape's face of number `face`.
    """

    def __init__(self, shape: Shape, rotation: np.ndarray, refinement: float = 1) -> None:
        self.dim, element = shape.dim, _ELEMENTS[shape.dim]
        density = refinement * _DENSITY[self.dim]
        loose = np.concatenate([_nodes_of(block, density) for block in shape.blocks])
        flat = loose.reshape(-1, self.dim)
        first, numbers = np.unique(_groups(flat, 1e-9), return_index=True, return_inverse=True)[1:]
        self.x, self.elements = flat[first] @ rotation.T, numbers.reshape(loose.shape[:2])
        self.inside = self._points(np.arange(len(loose)), None)

        sides = [*product(range(self.dim), (0, 1))]
        on_side = np.array([np.flatnonzero(element.doflocs[:, a] == end) for a, end in sides])
        is_middle = (element.doflocs[on_side] == 0.5).sum(2) == self.dim - 1
        middles = self.elements[:, on_side[is_middle]]
        self.owner, side = np.nonzero(np.bincount(middles.ravel())[middles] == 1)
        self.surface = self._points(self.owner, side)
        self.side_nodes = self.elements[self.owner[:, None], on_side[side]]
        unturned = (self.x[middles[self.owner, side]] @ rotation).T
        self.face = np.abs([face.distance(unturned) for face in shape.faces]).argmin(0)

    def nodes_on(self, *faces: int) -> np.ndarray:
        return np.unique(self.side_nodes[np.isin(self.face, faces)])

    def touch(self, first: int, second: int) -> bool:
        return bool(np.intersect1d(self.nodes_on(first), self.nodes_on(second)).size)

    def pieces_of(self, face: int) -> list[np.ndarray]:
        """Return the numbers of the sides in each connected piece of a face."""
        (sides,) = np.nonzero(self.face == face)
        nodes = self.side_nodes[sides]
        labels = _components(len(self.x), nodes[:, :-1].ravel(), nodes[:, 1:].ravel())[nodes[:, 0]]
        return [sides[labels == label] for label in np.unique(labels)]

    def _points(self, elements: np.ndarray, sides: np.ndarray | None) -> Points:
        rule = np.zeros_like(elements) if sides is None else 1 + sides
        local, weights, values, slopes = (
            np.stack([_rule(self.dim, k)[part] for k in rule]) for part in range(4)
        )
        nodes = self.elements[elements]
        jacobian = self.x[nodes].swapaxes(1, 2)[:, None] @ slopes
        inverse, weights = np.linalg.inv(jacobian), weights * abs(np.linalg.det(jacobian))
        normals = None
        if sides is not None:
            outwards = inverse[np.arange(len(sides)), :, sides // 2]
            outwards *= (2 * (sides % 2) - 1)[:, None, None]
            stretch = np.linalg.norm(outwards, axis=-1)
            weights, normals = weights * stretch, outwards / stretch[..., None]
        x = values @ self.x[nodes]
        return Points(nodes, local, x, weights, values, slopes @ inverse, normals)


@cache
def _rule(dim: int, number: int) -> tuple[np.ndarray, ...]:
    """Return Gauss points, weights, and the shape functions' values and slopes there.

    Rule 0 fills the element, and rule 1 + 2 axis + end lies on one of its sides.
    """
    element = _ELEMENTS[dim]
    points, weights = get_quadrature((_SIDES[dim] if number else element).refdom, 5)
    if number:
        points = np.insert(points, *divmod(number - 1, 2), axis=0)
    values, slopes = zip(
        *(element.lbasis(points, k) for k in range(len(element.doflocs))), strict=True
    )
    return points.T, weights, np.transpose(values), np.transpose(slopes, (2, 0, 1))


def _nodes_of(block: Block, density: float) -> np.ndarray:
    """Return (element, node, dim). Elements shrink towards the block's ends, where corners lie."""
    counts = [max(2, round(density * share)) for share in block.divisions]
    local = _ELEMENTS[len(counts)].doflocs
    parameters = []
    for axis, index in enumerate(np.indices(counts).reshape(len(counts), -1)):
        even = np.linspace(0, 1, counts[axis] + 1)
        ends = even - 0.7 * np.sin(2 * np.pi * even) / (2 * np.pi)
        parameters.append(ends[index, None] + np.diff(ends)[index, None] * local[:, axis])
    return np.moveaxis(block.map(*parameters), 0, -1)


def _groups(points: np.ndarray, within: float) -> np.ndarray:
    """Return a label for each point, which it shares with those that coincide with it."""
    return _components(len(points), *KDTree(points).query_pairs(within, output_type="ndarray").T)


def _components(count: int, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    links = sparse.coo_array((np.ones(len(first)), (first, second)), (count, count))
    return connected_components(links, directed=False)[1]
