"""What one multilinear cell adds to the energy and its derivatives, as expressions.

Sums and differences of a cell's corner values (a Walsh-Hadamard transform) give the coefficients
of its polynomial, and the same transform takes those to the quadrature points. The way back, from
stresses to nodal forces, is the transpose, which differentiation supplies.

A leaf `read(array, component, corner)` is an array's value at one corner of the cell, and an input
by cell is stored at the first corner.
"""

import math
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import product
from typing import Any

import numpy as np

from dcrm._compiler.expressions import (
    MARKS,
    Expression,
    Term,
    call,
    gradient,
    ordered,
    read,
    substitute,
    value,
)
from dcrm._compiler.incompatible import relaxation

Corner = tuple[int, ...]
#: The name of a uniform gradient that is added to that of a vector.
MEAN = "mean gradient"
#: The name of the array that holds the shares of a cut cell's points.
SHARES = ("field", "_shares")
#: The name of the array that holds how far those points are moved: two numbers for each axis.
SHIFTS = ("field", "_shifts")
#: What to add to `out`, by component and corner; and the cell's share of a sum over all cells.
#: Where there is no corner, the term replaces the cell's own value.
Form = tuple[dict[tuple[int, Corner], Term], Term]
_CENTRED = MARKS | {"centred": lambda leaf: read("centre", *leaf.args)}


@dataclass(frozen=True)
class Element:
    """`layouts` says of each field whether it is given by `node`, by `cell` or as one `number`;
    or at the `points`, which follow one another within each component.

    The vector v always has a `MEAN` gradient, and u has one if it is `strained`. A cell that is
    `cut` weighs each point by its share, and its points may be `moved`. With a `contraction`, it
    has incompatible modes.
    """

    dim: int
    components: int
    quadrature: str
    layouts: tuple[tuple[str, str], ...]
    strained: bool = False
    cut: bool = False
    contraction: Term = None
    moved: bool = False

    @property
    def corners(self) -> list[Corner]:
        return list(product((0, 1), repeat=self.dim))

    @property
    def weight(self) -> Term:
        return math.prod(value("spacing", k) for k in range(self.dim)) / 2**self.dim

    @property
    def shares(self) -> np.ndarray:
        """By point."""
        first, points = self.corners[0], range(2**self.dim)
        return np.array([read(SHARES, q, first) if self.cut else 1.0 for q in points], object)

    def places(self, axis: int) -> tuple[Term, Term]:
        """Return the two coordinates of the points along an axis, which runs from -1 to 1."""
        reach, first = 1.0 if self.quadrature == "corners" else 3**-0.5, self.corners[0]
        low, high = (read(SHIFTS, 2 * axis + side, first) if self.moved else 0.0 for side in (0, 1))
        return low - reach, high + reach

    def modes(self, name: Hashable, c: int) -> np.ndarray:
        """The coefficients of a component's polynomial, with coordinates from -1 to 1."""
        modes = np.reshape([read(name, c, at) for at in self.corners], [2] * self.dim)
        for axis in reversed(range(self.dim)):
            modes = _paired(modes, axis, lambda low, high: ((low + high) / 2, (high - low) / 2))
        has_mean = name == "v" or (name == "u" and self.strained)
        for axis, linear in enumerate(np.eye(self.dim, dtype=int)) if has_mean else ():
            modes[tuple(linear)] += value(MEAN, name, c, axis) * value("spacing", axis) / 2
        return modes

    def at_points(self, modes: np.ndarray, rule: str, *, within: bool = False) -> np.ndarray:
        """Return a polynomial's values at the `points`, or at their `centre` once for each.

        The rule `modes` instead scales a whole cell's coefficients, so that their products sum as
        those of the values at the points would. A moved point may lie just outside its cell, and
        `within` brings it back, so that a field is never extrapolated.
        """
        for axis in range(self.dim):
            (even, odd), (low, high) = (modes.take(k, axis) for k in (0, 1)), self.places(axis)
            if within and self.moved:
                low = call("where", call("less", low, -1), -1, low)
                high = call("where", call("less", 1, high), 1, high)
            if rule == "points":
                pair = even + odd * low, even + odd * high
            elif rule == "centre":
                pair = (even + odd * ((low + high) / 2),) * 2
            else:
                pair = 2**0.5 * even, 2**0.5 * high * odd
            modes = np.stack(pair, axis)
        return modes.ravel()

    def vector(self, name: str) -> np.ndarray:
        return np.array([self.modes(name, c) for c in range(self.components)])

    def slopes(self, vector: np.ndarray) -> list[list[np.ndarray]]:
        """[component][axis]: the coefficients of the polynomials of a vector's derivatives."""
        return [
            [
                _paired(modes, axis, lambda _, odd: (odd, 0 * odd)) * (2 / value("spacing", axis))
                for axis in range(self.dim)
            ]
            for modes in vector
        ]

    def sampled(self, vector: np.ndarray, rule: str = "points") -> np.ndarray:
        """[point, slot]: a vector's values and derivatives, ordered as by `slots`."""
        slopes = self.slopes(vector)
        if self.contraction is not None and (self.cut or rule != "centre"):
            slopes = [[*row] for row in self._enhanced(np.array(slopes, object))]
        columns = [each for row in zip(vector, slopes, strict=True) for each in (row[0], *row[1])]
        return np.transpose([self.at_points(modes, rule) for modes in columns])

    def _enhanced(self, slopes: np.ndarray) -> np.ndarray:
        """Return a gradient's coefficients, [component, axis, *mode], with incompatible modes."""
        axes, covariance = range(self.dim), None
        centroid: Any = [0.0] * self.dim
        if self.cut:
            points = np.array([*product(*map(self.places, axes))], object)
            offsets = (points - (centroid := self.mean(points))).T
            covariance = [[self.mean(a * b) for b in offsets] for a in offsets]

        def index(multiplied: tuple[int, ...]) -> Corner:
            return tuple(int(axis in multiplied) for axis in axes)

        plain, added = _about(slopes, centroid), np.zeros(slopes.shape, object)
        plain_cell = replace(self, contraction=None)
        contraction = plain_cell.evaluated([self.contraction], "centre")[0][0]
        terms = relaxation(
            lambda c, k, a: plain[c, k, *index(a)], self.dim, contraction, covariance
        )
        for (c, k, multiplied), coefficient in terms.items():
            added[c, k, *index(multiplied)] = coefficient
        return slopes + _about(added, [-place for place in centroid])

    def mean(self, by_point: np.ndarray) -> Any:
        """Over the first axis, and over what is inside."""
        return self.shares @ by_point * (1 / self.shares.sum())

    def centred(self, vector: np.ndarray) -> np.ndarray:
        """[slot]: what a reduced term takes. It is the mean over the points, so a stress that is
        the same at each does the work that it would at the centre."""
        return self.mean(self.sampled(vector)) if self.cut else self.sampled(vector, "centre")[0]

    def _field_at(self, leaf: Expression, rule: str) -> Sequence[Term]:
        name, c, first, count = leaf.args[:2], leaf.args[2], self.corners[0], 2**self.dim
        if (layout := dict(self.layouts)[name[1]]) == "node":
            return self.at_points(self.modes(name, c), rule, within=True).tolist()
        if layout == "points":
            return [read(name, c * count + q, first) for q in range(count)]
        return [read(name, c, first) if layout == "cell" else value(*leaf.args)] * count

    def evaluated(self, terms: Sequence[Term], rule: str = "points") -> list[list[Term]]:
        """[point][term]: pointwise terms in u and the fields, on this cell.

        A term that reads a state or a reduced term has, for its centre, its mean over the points.
        """
        terms, layouts = substitute(terms, {}, _CENTRED), dict(self.layouts)
        reads = [leaf for leaf in ordered(terms) if leaf.op == "read"]
        centred = [leaf for leaf in reads if leaf.args[0] == "centre"]
        fields = [leaf for leaf in reads if leaf.args[0] == "field"]
        if rule == "centre" and (centred or any(layouts[f.args[1]] == "points" for f in fields)):
            return [self.mean(np.array(self.evaluated(terms), object)).tolist()]
        names, u = slots(self.components, self.dim), self.vector("u")
        columns = dict(zip(names, self.sampled(u, rule).T, strict=True))
        columns |= {leaf: self._field_at(leaf, rule) for leaf in fields}
        means = dict(zip(names, self.centred(u), strict=True)) if centred else {}
        for leaf in centred:
            if (plain := read(*leaf.args[1:])) not in means:
                each = self._field_at(plain, "points")
                means[plain] = each[0] if len({*each}) == 1 else self.mean(np.array(each, object))
            columns[leaf] = [means[plain]] * 2**self.dim
        points = range(1 if rule == "centre" else 2**self.dim)
        return [substitute(terms, {k: v[q] for k, v in columns.items()}) for q in points]

    def forces(self, name: str, points: np.ndarray, stresses: np.ndarray) -> dict:
        """Minus the nodal forces of those stresses: the transpose of making `points`."""
        keys = list(product(range(self.components), self.corners))
        pairs = zip(points.ravel(), np.ravel(stresses) * -self.weight, strict=True)
        return dict(zip(keys, gradient(pairs, [read(name, *key) for key in keys]), strict=True))


def _paired(values: np.ndarray, axis: int, combine: Callable[..., Sequence[Term]]) -> np.ndarray:
    return np.stack(combine(values.take(0, axis), values.take(1, axis)), axis)


def _about(modes: np.ndarray, origin: Sequence[Term]) -> np.ndarray:
    """Return the coefficients, in the last axes, of the same polynomials about another origin."""
    for axis, place in enumerate(origin, modes.ndim - len(origin)):
        even, odd = (modes.take(k, axis) for k in (0, 1))
        modes = np.stack([even + odd * place, odd], axis)
    return modes


def slots(components: int, dim: int, name: str = "u") -> list[Expression]:
    """A vector at one point: each component's value, and then its derivative along each axis."""
    return [read(name, c, k) for c, k in product(range(components), range(1 + dim))]


@lru_cache(maxsize=64)
def fields_in(terms: tuple[Term, ...]) -> set[str]:
    return {t.args[1] for t in ordered(terms) if t.op == "read" and t.args[0] == "field"}


@lru_cache(maxsize=32)
def hessian(density: Term, components: int, dim: int, name: str) -> np.ndarray:
    """[slot, slot]"""
    leaves = slots(components, dim, name)
    rows = np.array([gradient([(row, 1.0)], leaves) for row in gradient([(density, 1.0)], leaves)])
    return np.where(np.tri(len(rows), dtype=bool), rows, rows.T)


def _parts(density: Term) -> dict[str, Term]:
    """Its terms, by the rule that samples them."""
    parts = {"points": substitute([density], {}, {"reduced": lambda _: 0.0})[0]}
    further = [term.args[0] for term in ordered([density]) if term.op == "reduced"]
    return parts | ({"centre": sum(further)} if further else {})


def energy_and_forces(element: Element, density: Term) -> Form:
    stress = gradient([(density, 1.0)], slots(element.components, element.dim))
    rows = np.array(element.evaluated([density, *stress]), object) * element.shares[:, None]
    forces = element.forces("u", element.sampled(element.vector("u")), rows[:, 1:])
    return forces, rows[:, 0].sum() * element.weight


def hessian_product(element: Element, density: Term) -> Form:
    """Minus H v, and v . H v, with H the Hessian at u."""
    leaves, change = (slots(element.components, element.dim, name) for name in "uv")
    tangent, parts = hessian(density, element.components, element.dim, "u"), _parts(density)
    first, *others = element.evaluated(tangent.ravel().tolist())
    # With one tangent throughout, the modes are orthogonal, and most are zero.
    if not (element.cut or "centre" in parts) and all(other == first for other in others):
        points = element.vector("v")
        units = np.eye(points.size, dtype=object).reshape(-1, *points.shape)
        basis = np.array([element.sampled(unit, "modes") for unit in units])
        matrix = np.tensordot(basis @ np.reshape(first, tangent.shape), basis, ((1, 2), (1, 2)))
        stresses = (matrix @ points.ravel()).reshape(points.shape)
    else:
        points = element.sampled(element.vector("v"))
        stresses = np.zeros(points.shape, object)
        for rule, part in parts.items():
            terms = gradient(zip(gradient([(part, 1.0)], leaves), change, strict=True), leaves)
            at = [element.centred(element.vector("v"))] * len(points)
            rows = zip(element.evaluated(terms), at if rule == "centre" else points, strict=True)
            stresses += [substitute(row, dict(zip(change, v, strict=True))) for row, v in rows]
        stresses = stresses * element.shares[:, None]
    return element.forces("v", points, stresses), (points * stresses).sum() * element.weight


@lru_cache
def stencil_keys(components: int, dim: int) -> list[tuple[Corner, int, int]]:
    """The point, row and column of each weight that symmetry does not give."""
    keys = product(product(range(3), repeat=dim), range(components), range(components))
    return [(point, c, d) for point, c, d in keys if (point, d) >= ((1,) * dim, c)]


def stencil(element: Element, model: Term, *, diagonal: bool = False) -> Form:
    """By `stencil_keys`, or by component for the diagonal: the Hessian of a density, or of a convex
    tangent, which is a quadratic in v. It leaves out any incompatible modes, and takes a reduced
    term at the centre of the points."""
    dim, count, out = element.dim, element.components, dict[Any, Term]()
    keys = [((1,) * dim, c, c) for c in range(count)] if diagonal else stencil_keys(count, dim)
    variable = "v" if read("v", 0, 1) in ordered([model]) else "u"
    for rule, part in _parts(model).items():
        tangent = element.evaluated(hessian(part, count, dim, variable).ravel().tolist())
        tangent = (np.array(tangent, object) * element.shares[:, None]).tolist()
        blocks = np.reshape(tangent, (*[2] * dim, count, 1 + dim, count, 1 + dim)) * element.weight
        for c, d in dict.fromkeys(key[1:] for key in keys):
            matrix = _cell_matrix(element, blocks[..., c, :, d, :], rule)
            for a, b in product(element.corners, repeat=2):
                key = tuple(1 + j - i for i, j in zip(a, b, strict=True)), c, d
                if key in keys:
                    entry = matrix[tuple(np.transpose([a, b]).flat)]
                    out[keys.index(key), a] = out.get((keys.index(key), a), 0.0) + entry
    return out, 0.0


def _cell_matrix(element: Element, tangent: np.ndarray, rule: str) -> np.ndarray:
    """From [*point, slot, slot], to a row's and a column's corner along each axis in turn."""
    dim, matrix = element.dim, np.zeros([2] * 2 * element.dim)
    places = [element.places(axis) for axis in range(dim)]
    places = [((low + high) / 2,) * 2 for low, high in places] if rule == "centre" else places
    shapes = np.array([[[(1 - p) / 2, (1 + p) / 2] for p in pair] for pair in places], object)
    for k, m in np.ndindex(1 + dim, 1 + dim):
        block = tangent[..., k, m]
        for axis in range(dim if block.any() else 0):  # one at a time: sum factorisation
            slopes = np.array([[-1.0, 1.0]] * 2, object) / value("spacing", axis)
            rows, columns = (slopes if slot == axis + 1 else shapes[axis] for slot in (k, m))
            block = np.tensordot(block, rows[:, :, None] * columns[:, None], (0, 0))
        matrix = matrix + block if block.ndim > dim else matrix
    return matrix


def diagonal(element: Element, model: Term) -> Form:
    return stencil(element, model, diagonal=True)


def at_centres(element: Element, *terms: Term) -> Form:
    """Pointwise terms at the cell's centre, stored by cell."""
    (row,) = element.evaluated(terms, "centre")
    return {(k, element.corners[0]): term for k, term in enumerate(row)}, 0.0


def cell_means(element: Element, *terms: Term) -> Form:
    """Their means over the cell's points, stored by cell."""
    columns = zip(*element.evaluated(terms), strict=True)
    return {(k, element.corners[0]): sum(at) / len(at) for k, at in enumerate(columns)}, 0.0


def into_points(element: Element, *terms: Term) -> Form:
    """Their values at the points, in place of what is stored there. Terms may read that too."""
    columns = np.array(element.evaluated(terms), object).T
    return {(k, ()): term for k, term in enumerate(columns.flat)}, 0.0


def integral(element: Element, term: Term) -> Form:
    return {}, (np.ravel(element.evaluated([term])) * element.shares).sum() * element.weight


def round_nodes(element: Element, *terms: Term) -> Form:
    """Pointwise terms at the cell's centre, added to all its corners by its share of a whole."""
    (centres, _), share = at_centres(element, *terms), element.shares.sum() / 2**element.dim
    return {
        (k, at): term * share for (k, _), term in centres.items() for at in element.corners
    }, 0.0


def along_edges(element: Element, *fluxes: Term) -> Form:
    """For a cell that is sampled at its corners: each gets a flux's mean over its edge that way."""
    points: np.ndarray = np.reshape(element.evaluated(fluxes), (*[2] * element.dim, -1))
    means = [
        (points[..., k] + np.flip(points[..., k], k % element.dim)) / 2 for k in range(len(fluxes))
    ]
    share = element.shares.sum() / 2**element.dim
    return {
        (k, at): mean[at] * share for k, mean in enumerate(means) for at in element.corners
    }, 0.0
