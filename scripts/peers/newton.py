"""Newton's method for a neo-Hookean plane, made as fast as we know how, for the benchmark.

It has dcrm's own compiled forces, stencil and line search. The matrix's pattern is found in advance
and not timed. Between factorisations, L-BFGS updates the last one.
"""

from collections.abc import Callable, Iterator
from contextlib import suppress
from itertools import islice, product

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import splu

from dcrm._grid.energy.closed_forms import discretise
from dcrm._grid.problem import Problem
from dcrm._solvers.functional import CompiledFunctional
from dcrm._solvers.newton_krylov import NewtonKrylov
from dcrm._support.direct import factorise
from dcrm.physics import Physics

Inverse = Callable[[np.ndarray], np.ndarray]
#: From the rows and columns of a lower triangle, to a function from its values to the inverse.
Way = Callable[[np.ndarray, np.ndarray], Callable[[np.ndarray], Inverse]]


def _banded(rows: np.ndarray, columns: np.ndarray) -> Callable[[np.ndarray], Inverse]:
    """In float32, which is enough for the errors at stake."""
    width, count = (rows - columns).max() + 1, rows.max() + 1
    places = columns * width + rows - columns

    def inverse(values: np.ndarray) -> Inverse:
        band = np.zeros(width * count, np.float32)
        band[places] = values
        factor = linalg.cholesky_banded(band.reshape(count, width).T, True, True, False)
        return lambda load: linalg.cho_solve_banded((factor, True), np.float32(load), True, False)

    return inverse


def _sparse(rows: np.ndarray, columns: np.ndarray) -> Callable[[np.ndarray], Inverse]:
    below, numbers = rows > columns, np.arange(len(rows))
    rows, columns = np.r_[rows, columns[below]], np.r_[columns, rows[below]]
    places = factorise(sparse.csc_array((1.0 + 99 * (rows == columns), (rows, columns)))).perm_c
    pattern = sparse.csc_array((np.r_[numbers, numbers[below]], (places[rows], places[columns])))
    order = np.argsort(places)

    def inverse(values: np.ndarray) -> Inverse:
        matrix = sparse.csc_array((values[pattern.data], pattern.indices, pattern.indptr))
        factors = splu(matrix, "NATURAL", 0.0, options={"SymmetricMode": True})
        return lambda load: factors.solve(np.float32(load[order]))[places]

    return inverse


WAYS: dict[str, Way] = {"splu": _sparse, "banded Cholesky": _banded}


class Newton:
    def __init__(self, physics: Physics, problem: Problem, way: Way) -> None:
        self.physics, self.problem = physics, problem
        free, (nx, ny) = problem.unknown[0].numpy(), problem.grid.shape
        # With the components of a node next to each other, the band is narrowest.
        self.order = (
            np.arange(free.size).reshape(free.shape).transpose(1, 2, 0)[free.transpose(1, 2, 0)]
        )
        number = np.full(free.size, -1)
        number[self.order] = np.arange(len(self.order))
        number = np.pad(number.reshape(free.shape), ((0, 0), (1, 1), (1, 1)), constant_values=-1)
        points = [(1, 1), (1, 2), (2, 0), (2, 1), (2, 2)]
        keys = [(p, c, d) for p, c, d in product(points, (0, 1), (0, 1)) if p != (1, 1) or c <= d]
        self.weights = np.zeros((len(keys), nx, 1, ny + 1), np.float32)
        self.planes = dict(zip(keys, self.weights, strict=True))
        columns = np.stack([number[c, 1:-1, 1:-1] for _, c, _ in keys])
        rows = np.stack([number[d, i : i + nx, j : j + ny] for (i, j), _, d in keys])
        used = (rows >= 0) & (columns >= 0)
        self.used = np.flatnonzero(np.pad(used, ((0, 0), (0, 0), (0, 1))))
        self.invert = way(rows[used], columns[used])

    def _iterates(self, period: int) -> Iterator[np.ndarray]:
        system = discretise(self.physics, self.problem)
        newton = NewtonKrylov(CompiledFunctional(system), system.first_guess()[0].numpy(), None)
        for count in range(200):
            if count % period == 0:
                scale = newton.functional.tangent(newton.u).write_stencil(self.planes)
                with suppress(linalg.LinAlgError):  # rounding, beside a cell that is nearly flat
                    inverse, pairs = self.invert(self.weights.take(self.used)), []
            load = before = newton.residual.take(self.order)
            shares = []
            for moved, change in reversed(pairs):
                shares.append(moved @ load / (moved @ change))
                load = load - shares[-1] * change
            own = inverse(load) / np.float64(scale)
            for (moved, change), share in zip(pairs, reversed(shares), strict=True):
                own += (share - change @ own / (moved @ change)) * moved
            step = np.zeros_like(newton.u)
            step.put(self.order, own)
            own *= newton.search(step)
            if own @ (change := before - newton.residual.take(self.order)) > 0:
                pairs.append((own, change))
            yield newton.u

    def steps_to(self, exact: np.ndarray, error: float, period: int) -> int:
        near = (
            np.linalg.norm(u - exact) <= error * np.linalg.norm(exact)
            for u in self._iterates(period)
        )
        return next((count for count, good in enumerate(near, 1) if good), 200)

    def run(self, steps: int, period: int) -> None:
        for _ in islice(self._iterates(period), steps):
            pass
