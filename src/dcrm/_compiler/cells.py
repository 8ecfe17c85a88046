"""One sample's cells and fields, laid out for the compiled loops, which it runs."""

import math
from collections.abc import Callable, Collection, Hashable, Mapping
from functools import cached_property, partial
from itertools import chain, pairwise
from typing import Any, NamedTuple

import numpy as np

from dcrm._compiler import forms, loops
from dcrm._compiler.expressions import Term
from dcrm._compiler.laws import Law
from dcrm._compiler.unrolling import as_volumes, fold, loop_shape, unroll
from dcrm._support import threads
from dcrm._support.aligned import aligned
from dcrm._support.compiling import kernel
from dcrm._support.vectors import positive_range

#: Steps: a range of blocks, and the range of nodes that no block touches after those.
Share = list[tuple[int, int, int, int]]
# So many blocks' nodes fit in a cache.
_PIECE = 2048
# On so few values, preparing a call costs as much as running it, and so a few are kept.
_FEW, _KEPT_CALLS = 2**16, 8


class _Bound(NamedTuple):
    """A loop, with those of its arguments that stay the same from call to call."""

    loop: loops.Loop
    values: np.ndarray
    blocks: np.ndarray
    #: The address of the blocks.
    start: int
    #: Strides, then the arrays' addresses. Those of the vectors are filled in at their `places`.
    table: np.ndarray
    places: dict[str, int]


class Cells:
    """Arrays are (components, *nodes), or (components, *cells) if named in `by_cell`.

    `grid` is a `Grid`. Among the fields may be cut cells' `forms.SHARES` and `forms.SHIFTS`.

    Only `solid` cells are visited. Loops see a grid whose periodic axes repeat their first node, so
    on a periodic grid vectors are copied in and out, as they are on a very small one.
    """

    def __init__(
        self,
        law: Law,
        grid: Any,
        fields: Mapping[str, np.ndarray],
        by_cell: Collection[str],
        solid: np.ndarray | None,
        mean_gradient: np.ndarray | None = None,
    ) -> None:
        #: It is added to the gradient of u.
        self.mean_gradient = mean_gradient
        self.law, self.grid, self.fields, self.solid = law, grid, fields, solid
        self._layouts = {
            name: "number" if _is_constant(values) else "cell" if name in by_cell else "node"
            for name, values in fields.items()
        }
        self._layouts |= dict.fromkeys(law.history, "points")
        self._shape = loop_shape(grid)
        self._steps = [math.prod(self._shape[1:]), self._shape[-1]]
        #: From a cell's first corner to its last row of nodes.
        self._reach = sum(self._steps[: grid.dim - 1])
        self._kept: dict[Hashable, Any] = {}
        self._calls: dict[Hashable, Callable[..., float]] = {}

    #: By cell, how much of it is inside.
    fractions: Any = 1.0

    def _once(self, key: Hashable, make: Callable[[], Any]) -> Any:
        if key not in self._kept:
            self._kept[key] = make()
        return self._kept[key]

    def forces(self, out: np.ndarray, u: np.ndarray) -> float:
        """Takes the energy's gradient from `out`, and returns the energy."""
        return self.run(forms.energy_and_forces, (self.law.density,), out, u=u)

    def mean_stress(self, out: np.ndarray) -> np.ndarray:
        """[component, axis]: of the `forces` that were just written to `out`, with nothing else.

        The integral of a stress is the first moment of its nodal forces.
        """
        forces, grid, moments = self._laid_out("out", out), self.grid, []
        for axis in range(grid.dim):  # a periodic axis' far face still has its own share
            spans = [slice(None if k == axis else n) for k, n in enumerate(grid.shape)]
            line = forces[:, *spans].sum(tuple(1 + k for k in grid.others(axis)))
            moments.append(line @ np.arange(line.shape[1]))
        return -np.transpose(moments) * grid.spacing / math.prod(grid.size)

    def product(self, out: np.ndarray, v: np.ndarray, **others: Any) -> float:
        """Takes H v from `out`, and returns v . H v."""
        make = partial(
            self.prepared, forms.hessian_product, (self.law.density,), out, v=v, **others
        )
        if out.size > _FEW or "mean_gradient" in others:
            return make()()
        # The call holds on to its vectors, so no other can take their place.
        key = id(out), id(v), id(others.get("u")), others.get("arithmetic")
        if len(self._calls) > _KEPT_CALLS:
            self._calls.clear()
        return (self._calls.get(key) or self._calls.setdefault(key, make()))()

    @cached_property
    def stiffness_range(self) -> tuple[float, float]:
        """Over the cells at rest: the most and the least that the tangent's diagonal sums to."""
        single = any(values.dtype == np.float32 for values in self.fields.values())
        sums = np.zeros((1, *self.grid.shape), np.float32 if single else float)
        self.run(forms.at_centres, (self.law.invariants[1],), sums)
        return positive_range(sums)

    def means(self, terms: tuple[Term, ...], u: np.ndarray) -> np.ndarray:
        """Of pointwise terms over each cell, (terms, *cells)."""
        self.run(forms.cell_means, terms, sums := np.zeros((len(terms), *self.grid.shape)), u=u)
        return sums[:, *map(slice, self.grid.cells)]

    def run(self, *arguments: Any, **options: Any) -> float:
        return self.prepared(*arguments, **options)()

    def prepared(
        self,
        form: Callable[..., forms.Form],
        terms: tuple[Term, ...],
        out: np.ndarray,
        mean_gradient: np.ndarray | None = None,
        arithmetic: Any = None,
        **vectors: np.ndarray,
    ) -> Callable[..., float]:
        """Each call adds the form to `out`, and returns its sum.

        A call may pass a kernel and its arguments, to be run on all nodes afterwards. That follows
        close behind the loop, while the nodes are still in the cache.
        """
        vectors["out"], dtype = out, np.dtype(arithmetic or out.dtype)
        types = tuple((name, vector.dtype) for name, vector in vectors.items())
        key = form, terms, dtype, types
        bound = self._once(key, lambda: self._bind(*key))
        loop, values, table, copies = bound.loop, bound.values, bound.table.copy(), {}
        if mean_gradient is not None:
            slopes = {(forms.MEAN, "v", *at): slope for at, slope in np.ndenumerate(mean_gradient)}
            values = np.array(list(map(slopes.get, loop.values, values)))
        for name, place in bound.places.items():
            table[place] = _address(array := self._laid_out(name, vectors[name]))
            if array is not vectors[name]:
                copies[name] = as_volumes(vectors[name]), as_volumes(array)
        nodes = (1, *(n + 1 for n in self.grid.cells))[-3:]
        blocks, arguments = bound.blocks, (bound.start, _address(table), _address(values))
        rounds = self._once(("shares", len(blocks), threads.count()), lambda: self._shares(blocks))

        def some(start: int, stop: int, shares: list[Share], then: tuple) -> float:
            total = 0.0
            for first, last, *nodes in chain(*shares[start:stop]):
                total += loop.run(first, last, *arguments) if first < last else 0.0
                if then and nodes[0] < nodes[1]:
                    then[0](*nodes, *then[1:])
            return total

        def call(*then: Any, keep_alive: object = (vectors, table, values)) -> float:
            for name, (vector, copy) in copies.items():
                copy.fill(0) if name == "out" else unroll(vector, copy, nodes)
            behind, size = () if copies else then, 64 * len(blocks)
            total = sum(threads.spread(some, len(part), size, part, behind) for part in rounds)
            if "out" in copies:
                fold(*copies["out"], nodes)
            if then and copies:
                threads.spread(then[0], out[0].size, out.size, *then[1:])
            return total

        return call

    def _bind(self, form: Any, terms: Any, dtype: np.dtype, types: Any) -> _Bound:
        law, stiffness = self.law, form in (forms.hessian_product, forms.stencil, forms.diagonal)
        used = law.stiffness_fields if stiffness else forms.fields_in(terms)
        names = sorted(used | forms.fields_in((law.contraction or 0.0,)))
        layouts = tuple((name, self._layouts[name]) for name in names)
        varying = [name for name, layout in layouts if layout != "number"]
        types += tuple((("field", name), self.fields[name].dtype) for name in varying)
        cut, moved = (name in self.fields for _, name in (forms.SHARES, forms.SHIFTS))
        of_points = [key for key in (forms.SHARES, forms.SHIFTS) if key[1] in self.fields]
        types += tuple((key, self.fields[key[1]].dtype) for key in of_points)
        strained = self.mean_gradient is not None
        element = forms.Element(
            law.dim, law.components, law.quadrature, layouts, strained, cut, law.contraction, moved
        )
        loop = loops.compiled(form, element, terms, dtype, types)
        known = {leaf.args: number for leaf, number in law.parameters.items()}
        known |= {("spacing", k): h for k, h in enumerate(self.grid.spacing)}
        known |= {("aspect",): max(self.grid.spacing) / min(self.grid.spacing)}
        known |= {("field", k, c): v.flat[0] for k in names for c, v in enumerate(self.fields[k])}
        means = np.ndenumerate([] if self.mean_gradient is None else self.mean_gradient)
        known |= {(forms.MEAN, "u", *at): slope for at, slope in means}
        values = np.array(
            [0.0 if k[:2] == (forms.MEAN, "v") else known[k] for k in loop.values], float
        )
        blocks = self._once(lanes := loops.lanes(dtype), lambda: self._blocks(lanes))
        table, places = [math.prod(self._shape), *self._steps], {}
        for name in loop.arrays:
            if isinstance(name, str):
                places[name] = len(table)
            table.append(0 if name in places else _address(self._field(name[1])))
        return _Bound(loop, values, blocks, _address(blocks), np.array(table), places)

    def _field(self, name: str) -> np.ndarray:
        if name in self.law.history and self._is_laid_out(self.fields[name]):
            return self.fields[name]
        return self._once(("field", name), lambda: self._unrolled(self.fields[name]))

    def _is_laid_out(self, values: np.ndarray) -> bool:
        """Whether it is the cells' part of an array of `loop_shape`, as a `History` keeps it."""
        steps = np.cumprod([values.itemsize, *self._shape[::-1]])[::-1]
        return all(
            n == 1 or a == b for n, a, b in zip(values.shape, values.strides, steps, strict=True)
        )

    def _laid_out(self, name: str, vector: np.ndarray) -> np.ndarray:
        """The vector if it is as the loops need it, or else room for its copy."""
        if vector.shape[1:] == self._shape:
            assert vector.flags.c_contiguous
            return vector
        shape = (len(vector), *self._shape)
        return self._once(
            (name, shape, vector.dtype), lambda: aligned(shape, vector.dtype, zero=True)
        )

    def _unrolled(self, values: np.ndarray) -> np.ndarray:
        out = aligned((len(values), *self._shape), values.dtype, zero=True)
        out[tuple(map(slice, values.shape))] = values
        for axis in np.flatnonzero(self.grid.periodic):
            layers = out.swapaxes(0, 1 + axis)
            layers[self.grid.shape[axis]] = layers[0]
        return out

    def _blocks(self, lanes: int) -> np.ndarray:
        solid = np.zeros(self._shape, bool)
        solid[tuple(map(slice, self.grid.cells))] = True if self.solid is None else self.solid
        blocks = np.empty(solid.size // lanes + 2, np.int64)
        return blocks[: _cover(blocks, solid.ravel(), lanes, solid.size - self._reach - lanes - 1)]

    def _shares(self, blocks: np.ndarray) -> list[list[Share]]:
        """Each thread's share; and then the seams, which write into the next thread's nodes."""
        count, reach = len(blocks), self._reach + 17
        if 0 < count <= _PIECE and len(threads.cuts(count, 64 * count)) == 2:
            return [[[(0, count, 0, math.prod(self._shape))]]]
        starts, cuts = np.r_[blocks >> 16, math.prod(self._shape)], threads.cuts(count, 64 * count)
        ends = [*np.searchsorted(starts, starts[cuts[1:-1]] - reach).tolist(), count]
        shares, seams, gaps, done = [], [], [], 0
        for (first, last), end in zip(pairwise(cuts), ends, strict=True):
            marks = [*range(first, end, _PIECE), max(first, end)]
            low = min(starts[first] + reach, starts[-1]) if first else 0
            nodes = [int(low), *starts[marks[1:]].clip(low).tolist()]
            shares.append([(*a, *b) for a, b in zip(pairwise(marks), pairwise(nodes), strict=True)])
            seams.append((marks[-1], last, 0, 0))
            gaps.append((0, 0, done, nodes[0]))
            done = nodes[-1]
        rest = [*seams, *gaps, (0, 0, done, int(starts[-1]))]
        rest = [step for step in rest if step[0] < step[1] or step[2] < step[3]]
        return [shares, [rest]] if rest else [shares]


def _is_constant(values: np.ndarray) -> bool:
    return all(
        n == 1 or not step for n, step in zip(values.shape[1:], values.strides[1:], strict=True)
    )


def _address(array: np.ndarray) -> int:
    return array.__array_interface__["data"][0]


@kernel
def _cover(blocks: np.ndarray, solid: np.ndarray, lanes: int, last: int) -> int:
    """Each block starts at the first solid cell that is left, unless it would overrun the array."""
    count, cell = 0, 0
    while cell < len(solid):
        if not solid[cell]:
            cell += 1
            continue
        start, bits = min(cell, last), 0
        for lane in range(cell - start, lanes):
            bits |= (1 << lane) * solid[start + lane]
        blocks[count], count, cell = start << 16 | bits, count + 1, start + lanes
    return count
