"""A neo-Hookean solid in a plane that is not periodic, on the compiled kernels."""

import math
from functools import lru_cache
from itertools import combinations_with_replacement, product

import numpy as np
import torch

from dcrm._core import elements
from dcrm._core.stencil import Point, Stencil
from dcrm._kernels import elasticity, rubber, vectors
from dcrm._kernels.memory import aligned
from dcrm._solvers.landscape import Landscape
from dcrm._solvers.operators import Operator, Planes
from dcrm.physics._neo_hookean import Rubber
from dcrm.physics._solid import lame
from dcrm.physics._system import System

Key = tuple[Point, int, int]


def has_kernels(system: System) -> bool:
    return isinstance(system, Rubber) and system.grid.periodic == (False, False)


class PlaneRubber(Landscape):
    def __init__(self, system: System) -> None:
        assert isinstance(system, Rubber)
        super().__init__(system)
        problem, grid = system.problem, system.grid
        if "coefficient" in problem.by_cell:
            moduli = problem.fields["coefficient"][0].numpy()
        else:
            points = elements.values_at_points(problem.fields["coefficient"], grid, "gauss")
            moduli = points[0, :, 0].numpy()
        moduli = moduli * (problem.cells[0].numpy() * grid.corner_volume)
        ratio = np.asarray(system.physics._ratio(problem.fields, 1))
        constants = aligned((2, 4, *grid.shape), float, zero=True)
        for own, unit in zip(constants, lame(system.physics, ratio, 2), strict=True):
            np.multiply(moduli, unit, out=own[:, :-1, :-1])
        lams, mus = constants.reshape(2, 4, -1)
        #: What every kernel takes after its vectors.
        self.material = lams, mus, grid.shape[1], np.array(grid.spacing)
        self.scratch = aligned([36 * rubber.CHUNK], float)
        self.fixed = np.stack(
            np.unravel_index(held := np.flatnonzero(~self.free), self.free.shape), 1
        )
        self._held, self._reactions = held, np.zeros(len(held))
        self.scale = float(mus.max()) / min(grid.spacing) ** 2
        loaded = system.nodal_load.ndim or problem.fields["source"].numpy().any()
        self._load = np.ascontiguousarray(system.applied_load()[0].numpy()) if loaded else None

    def _forces(self, u: np.ndarray, out: np.ndarray) -> float:
        out[...] = 0 if self._load is None else self._load
        return rubber.forces(out.reshape(2, -1), u.reshape(2, -1), *self.material, self.scratch)

    def evaluate(self, u: np.ndarray, residual: np.ndarray) -> float:
        energy = self._forces(u, residual)
        self._reactions = residual.take(self._held)
        residual.put(self._held, 0)
        return energy if self._load is None else energy - vectors.dot(self._load, u)

    def outer_forces(self) -> float:
        """The norm of the loads and of the supports' forces, at the point last evaluated."""
        loads = 0.0 if self._load is None else np.linalg.norm(self._load * self.free)
        return math.hypot(loads, np.linalg.norm(self._reactions))

    def tangent(self, u: np.ndarray) -> Operator:
        return _Tangent(self, u.copy())

    def derived(self, u: np.ndarray) -> dict[str, np.ndarray]:
        """As `NeoHookean` defines them."""
        problem, forces, sums = self.system.problem, np.empty_like(u), np.zeros((4, u[0].size))
        self._forces(u, forces)
        weight = 4 * problem.grid.corner_volume
        rubber.stresses(sums, u.reshape(2, -1), *self.material, 1 / weight, self.scratch)
        elasticity.average(sums, problem.touching[0].numpy().astype(float).ravel())
        sums = sums.reshape(4, *u.shape[1:])
        reaction = np.where(problem.dirichlet[0].numpy(), -forces, 0.0)
        return {"stress": sums[:3], "von_mises": sums[3:], "reaction": reaction}


class _Tangent(Operator):
    def __init__(self, body: PlaneRubber, u: np.ndarray) -> None:
        super().__init__(body.free, (False, False), body.system.grid.spacing)
        self._body, self._u = body, u

    def defect(self, start: np.ndarray | None, u: np.ndarray, out: np.ndarray) -> float:
        out[...] = 0 if start is None else start
        flat = (values.reshape(2, -1) for values in (out, u, self._u))
        rubber.changes(*flat, *self._body.material, self._body.scratch)
        return vectors.keep(out, self.free, u)

    def in_torch(self) -> Stencil:
        hessian = self._body.system.convex_hessian(torch.from_numpy(self._u)[None])
        return hessian.restricted_to(torch.from_numpy(self.free)[None])

    def write_stencil(self, planes: Planes) -> float:
        body, arrays = self._body, tuple(planes.values())
        for plane in arrays:
            plane[: self.shape[0]] = 0
        terms = _terms(tuple(planes), self.spacing)
        state = self._u.reshape(2, -1), *body.material
        rubber.stencil(arrays, *terms, *state, 1 / body.scale, body.scratch)
        rubber.release(arrays, terms[0], body.fixed)
        return body.scale


@lru_cache(maxsize=16)
def _terms(keys: tuple[Key, ...], spacing: tuple[float, ...]) -> tuple[np.ndarray, ...]:
    x, y = shapes = elements.basis("gauss", spacing)[1:]
    terms, tables = [], []
    for a, b in combinations_with_replacement(range(4), 2):
        dot, cross = x[:, a] * x[:, b] + y[:, a] * y[:, b], x[:, a] * y[:, b] - y[:, a] * x[:, b]
        for c, d in product(range(2), repeat=2):
            if (key := (elements.offset(a, b, 2), c, d)) in keys:
                terms.append((keys.index(key), a, b, c, d))
                tables.append(dot if c == d else (d - c) * cross)
    return np.array(terms), np.array(tables, np.float32), shapes.astype(np.float32)
