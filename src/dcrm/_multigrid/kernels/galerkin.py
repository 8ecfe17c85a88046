"""The set-up and the V-cycle of `MultigridUNet` as two programs, for one shape of grid.

They follow `dcrm._multigrid.transfer` and the network step by step, and a test holds them equal.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import chain, product

import numpy as np

from dcrm._grid.kernels.links import in_three
from dcrm._grid.stencil import Point, beside
from dcrm._multigrid.kernels import program as op
from dcrm._multigrid.kernels.padded import Allotter, Padded
from dcrm._support.aligned import Array, aligned
from dcrm._support.compiling import kernel
from dcrm._support.threads import spread

#: For each level, the axes to halve.
HalvedAxes = Sequence[Sequence[int]]
#: An array for each component.
Vector = list[int]
#: The array of each weight that is not zero throughout, by its point, row and column.
Weights = dict[tuple[Point, int, int], int]


@dataclass(frozen=True)
class _Transfer:
    """Each function adds its steps to the cycle."""

    coarse: Padded
    restrict: Callable[[Vector, Vector], None]
    prolong: Callable[[Vector, Vector, bool], None]


class GalerkinCycle:
    """The finest `weights` are written in place, and only on the real nodes, which come first.

    `points` are the centre and the later half of the finest stencil, as symmetry gives the rest.
    """

    def __init__(
        self,
        grid: Padded,
        components: int,
        points: Sequence[Point],
        plan: HalvedAxes,
        options: tuple,
    ) -> None:
        """`options` are the network's `hidden`, `bottom` and `blend`."""
        self.grid, self._components = grid, range(components)
        self._allot, self._setup, self._cycle = Allotter(), op.Program(), op.Program()
        self._hidden, self._bottom, blend = options
        self._centre = (1,) * len(grid.shape)
        self._points = list(product(range(3), repeat=len(grid.shape)))
        self._constants: list[tuple[Padded, int, Array | float]] = []
        self._zero = self._allot.array(grid)
        self._scratch = [self._allot.array(grid) for _ in range(4)]
        layers, factors = self._allot.numbers(8 * self._hidden + 6), self._allot.numbers(8)
        self._layers, self._factors, self._blend = layers, factors, self._allot.numbers(1)

        pairs = list(product(self._components, repeat=2))
        keys = [(p, c, d) for p in points for c, d in pairs if p != self._centre or c <= d]
        given = {key: self._allot.array(grid) for key in keys}
        grid.wrap(self._setup, *given.values())
        mirrored = {
            (tuple(2 - i for i in p), d, c): given[p, c, d] - grid.offset(p) for p, c, d in keys
        }
        residual = self._vector(grid)
        error = self._visit(grid, mirrored | given, residual, plan, factors)

        self._block = block = aligned([self._allot.size], np.float32, zero=True)
        block[self._blend] = blend
        for where, array, values in self._constants:
            where.view(block, array)[...] = values
        self.weights = {key: grid.rows(block, array) for key, array in given.items()}
        self._residual, self._error = ([grid.rows(block, a) for a in v] for v in (residual, error))

    def set_up(self, layers: Array) -> None:
        """`layers` has each hidden unit's five weights, bias and two outputs; then two biases.

        Last come the shares of the two gates in a third, for the finest level and for the others.
        """
        self._block[self._layers : self._layers + len(layers)] = layers
        self._setup(self._block)

    def __call__(
        self, residual: Array, shrink: float, factors: Array, out: Array, grow: float, free: Array
    ) -> None:
        """out = grow cycle(shrink residual), where free.

        `factors` weigh its own gate and the shared one, for the sweeps before and after, on the
        finest level and then on the others.
        """
        self._block[self._factors : self._factors + 8] = factors
        shape = (len(out), *in_three(self.grid.shape, 1))
        residual, out, free = residual.reshape(shape), out.reshape(shape), free.reshape(shape)
        for c in self._components:
            spread(_place, shape[1], out.size, self._residual[c], residual[c], shrink, free[c])
        self._cycle(self._block)
        for c in self._components:
            spread(_place, shape[1], out.size, out[c], self._error[c], grow, free[c])

    def _vector(self, grid: Padded) -> Vector:
        return [self._allot.array(grid) for _ in self._components]

    def _constant(self, grid: Padded, values: Array | float) -> int:
        self._constants.append((grid, self._allot.array(grid), values))
        return self._constants[-1][1]

    def _visit(
        self, grid: Padded, weights: Weights, residual: Vector, plan: HalvedAxes, factors: int
    ) -> Vector:
        """Adds a level's steps, with those of all below it, and returns its error."""
        error, cycle = self._vector(grid), self._cycle
        if not plan:
            sweeps = self._few_sweeps if max(grid.shape) <= 3 else self._sweeps
            sweeps(grid, weights, residual, error)
            return error
        (before, after, shared), rest = self._gates(grid, weights), self._vector(grid)
        for arrays in zip(error, before, shared, residual, strict=True):
            cycle.add(op.SCALE, grid.size, *arrays, factors, False)
        self._defect(grid, weights, rest, residual, error)

        transfers, vectors, coarse, below = [], [rest], grid, weights
        for axis in plan[0]:
            odd = coarse.periodic[axis] and coarse.shape[axis] % 2
            for step in ([self._merge] if odd else []) + [self._halve]:
                transfer, below = step(coarse, below, axis)
                transfers.append(transfer)
                coarse = transfer.coarse
                vectors.append(self._vector(coarse))
                transfer.restrict(vectors[-1], vectors[-2])
        # On the way up, each residual's array is free to hold the correction.
        vectors[-1] = self._visit(coarse, below, vectors[-1], plan[1:], self._factors + 4)
        vectors[0] = error
        for index, transfer in reversed(list(enumerate(transfers))):
            transfer.prolong(vectors[index + 1], vectors[index], index == 0)

        self._defect(grid, weights, rest, residual, error)
        for arrays in zip(error, after, shared, rest, strict=True):
            cycle.add(op.SCALE, grid.size, *arrays, factors + 2, True)
        return error

    def _defect(
        self, grid: Padded, weights: Weights, out: Vector, start: Vector, u: Vector
    ) -> None:
        grid.wrap(self._cycle, *u)
        for c in self._components:
            terms = [(a, u[d] + grid.offset(p)) for (p, row, d), a in weights.items() if row == c]
            terms += [(self._zero, u[c])] * (-len(terms) % op.GROUP)
            self._cycle.add(op.DEFECT, grid.size, out[c], start[c], *chain(*terms))

    def _gates(self, grid: Padded, weights: Weights) -> tuple[Vector, ...]:
        dim, (before, after, shared) = len(grid.shape), (self._vector(grid) for _ in range(3))
        shares = self._layers + 8 * self._hidden + (2 if grid is self.grid else 4)
        parities = np.ix_(*(np.arange(n, dtype=np.int8) % 2 for n in grid.shape))
        inputs = *self._scratch, self._constant(grid, sum(parities))
        for c in self._components:
            sides = [weights[beside(dim, axis, end), c, c] for axis in range(dim) for end in (0, 1)]
            gate = weights[self._centre, c, c], self._layers, self._hidden, dim, shared[c], shares
            words = before[c], after[c], *inputs, *gate, *sides, *_row(weights, c)
            self._setup.add(op.GATE, grid.size, *words)
        return before, after, shared

    def _sweeps(self, grid: Padded, weights: Weights, residual: Vector, error: Vector) -> None:
        inverse, step, rest = (self._vector(grid) for _ in range(3))
        for c in self._components:
            self._setup.add(op.INVERT, grid.size, inverse[c], *_row(weights, c))
        for k in range(self._bottom):
            if k:
                self._defect(grid, weights, rest, residual, error)
            for c, given in enumerate(rest if k else residual):
                self._cycle.add(op.CHEBYSHEV, grid.size, error[c], step[c], inverse[c], given, k)

    def _few_sweeps(self, grid: Padded, weights: Weights, residual: Vector, error: Vector) -> None:
        """The same, node by node, as most of so small a grid's arrays is their ring."""

        def place(node: Sequence[int]) -> int:
            axes = zip(node, grid.shape, grid.periodic, grid.strides, strict=True)
            return sum((1 + (i % n if wraps else i)) * stride for i, n, wraps, stride in axes)

        words, rows = [], list(product(np.ndindex(grid.shape), self._components))
        for node, c in rows:
            words += [error[c] + place(node), residual[c] + place(node)]
            for p, d in product(self._points, self._components):
                other = place([i + k - 1 for i, k in zip(node, p, strict=True)])
                words += [weights.get((p, c, d), self._zero) + place(node), error[d] + other]
        scratch = self._allot.numbers(2 * len(rows))
        self._cycle.add(op.SWEEP, len(rows), scratch, self._bottom, *words, size=1)

    def _halve(self, fine: Padded, weights: Weights, axis: int) -> tuple[_Transfer, Weights]:
        count, setup, vectors = fine.shape[axis], self._setup, len(self._components) > 1
        extended = count + (vectors and not fine.periodic[axis] and count > 2 and count % 2 == 0)
        grid = fine.resized(axis, (extended + 1) // 2)
        even, odd = ({key: self._allot.array(grid) for key in weights} for _ in range(2))
        for key, array in weights.items():
            grid.copy(setup, axis, (even[key], 0), (fine, array, 0), (count + 1) // 2, step=2)
            grid.copy(setup, axis, (odd[key], 0), (fine, array, 1), count // 2, step=2)
        grid.wrap(setup, *odd.values())

        def at(point: Point, along: int) -> Point:
            return (*point[:axis], along, *point[axis + 1 :])

        across = [point for point in self._points if point[axis] == 1]
        low, high = self._vector(grid), self._vector(grid)
        for c in self._components:
            couplings = [odd.get((at(p, k), c, c), self._zero) for k in range(3) for p in across]
            arrays = low[c], high[c], self._scratch[0], odd[self._centre, c, c]
            setup.add(
                op.INTERPOLATE, grid.size, *arrays, vectors and count > 2, self._blend, *couplings
            )

        coarse: Weights = {}
        real = self._constant(grid, 1.0)
        for point, c, d in product(across, self._components, self._components):
            keys = [(at(point, k), c, d) for k in range(3)]
            if not any(key in weights for key in keys):
                continue
            back, middle, ahead = (coarse.setdefault(key, self._allot.array(grid)) for key in keys)
            inputs = [part.get(key, self._zero) for part in (even, odd) for key in keys]
            columns = low[d] + grid.offset(point), high[d] + grid.offset(point)
            words = back, middle, ahead, *inputs, low[c], high[c], *columns, real
            setup.add(op.GALERKIN, grid.size, *words, grid.strides[axis])
            for side in (back, ahead) if count == 2 else ():  # its neighbours are itself or nothing
                if fine.periodic[axis]:
                    grid.copy(setup, axis, (middle, 0), (grid, side, 0), adds=True)
                grid.copy(setup, axis, (side, 0), (grid, self._zero, 0))

        (slabs, stride), layers, width = grid.slabs(axis), grid.shape[axis], grid.strides[axis]
        length = slabs * (layers if width > 1 else 1)
        layout = stride, fine.slabs(axis)[1], layers, width

        def restrict(out: Vector, rest: Vector) -> None:
            fine.wrap(self._cycle, *rest)
            for arrays in zip(out, rest, low, high, strict=True):
                self._cycle.add(op.RESTRICT, length, *arrays, *layout, size=fine.size)

        def prolong(error: Vector, out: Vector, adds: bool) -> None:
            grid.wrap(self._cycle, *error)
            for arrays in zip(error, out, low, high, strict=True):
                self._cycle.add(op.PROLONG, length, *arrays, *layout, count, adds, size=fine.size)

        return _Transfer(grid, restrict, prolong), coarse

    def _merge(self, fine: Padded, weights: Weights, axis: int) -> tuple[_Transfer, Weights]:
        last = fine.shape[axis] - 1
        grid = fine.resized(axis, last)
        merged = {key: self._allot.array(grid) for key in weights}
        for key, array in weights.items():
            grid.copy(self._setup, axis, (merged[key], 0), (fine, array, 0), last)
        for (point, c, d), array in weights.items():
            level, place = ((*point[:axis], 1, *point[axis + 1 :]), c, d), point[axis]
            if place == 0:
                grid.copy(self._setup, axis, (merged[point, c, d], 0), (fine, array, last))
            source = fine, array, last * (place > 0)
            grid.copy(self._setup, axis, (merged[level], 0), source, adds=True)

        def restrict(out: Vector, rest: Vector) -> None:
            for to, of in zip(out, rest, strict=True):
                grid.copy(self._cycle, axis, (to, 0), (fine, of, 0), last)
                grid.copy(self._cycle, axis, (to, 0), (fine, of, last), adds=True)

        def prolong(error: Vector, out: Vector, adds: bool) -> None:
            for to, of in zip(out, error, strict=True):
                fine.copy(self._cycle, axis, (to, 0), (grid, of, 0), last, adds=adds)
                fine.copy(self._cycle, axis, (to, last), (grid, of, 0), adds=adds)

        return _Transfer(grid, restrict, prolong), merged


def _row(weights: Weights, c: int) -> list[int]:
    return [array for (_, row, _), array in weights.items() if row == c]


@kernel
def _place(first: int, stop: int, outs: Array, values: Array, scale: float, frees: Array) -> None:
    for i in range(first, stop):
        for j in range(frees.shape[1]):
            out, row, free = outs[i, j], values[i, j], frees[i, j]
            for k in range(len(free)):
                out[k] = scale * row[k] * free[k]
