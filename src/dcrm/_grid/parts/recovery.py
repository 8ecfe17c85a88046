"""The solution's gradient on the surface, from a cubic fitted to the nodes nearby.

A cell's own gradient is best at its centre, and a cut cell's is poor everywhere.
"""

from functools import cache, reduce
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor
from torch.autograd.function import once_differentiable

from dcrm._grid.kernels import fitting
from dcrm._grid.parts.facets import Facets
from dcrm._grid.problem import Problem
from dcrm._support import threads

# A fit takes the nodes within so many cells of its cell's centre, with a Gaussian's weights.
_REACH, _WIDTH = 3.6, 1.3
# By degree: it keeps down the terms that a thin part has too few nodes for.
_RIDGES = (0.0, 1e-12, 1e-9, 1e-6)
# An outer node counts less and less until it is this share of a cell from the surface.
_OUTSIDE = 0.95
# Nodes in a material that differs by more than this factor are left out, as the strain jumps.
_ALIKE = 1.5
_CHUNK = 8192


class _Window(NamedTuple):
    #: [node, axis], from a cell's first corner; the nearest first.
    offsets: np.ndarray
    #: [node, axis]: its neighbours towards the cell, by their places here.
    inwards: np.ndarray
    #: [term, axis]
    powers: np.ndarray
    #: [node, term]: each term times the node's weight; and likewise each distinct product of two.
    weighted: np.ndarray
    moments: np.ndarray
    #: [term, term]: which product theirs is.
    pairs: np.ndarray


@cache
def _window(dim: int) -> _Window:
    box = np.array([*product(range(-3, 5), repeat=dim)])
    lengths = np.linalg.norm(box - 0.5, axis=1)
    order = np.argsort(lengths, kind="stable")[: (lengths < _REACH).sum()]
    offsets, places = box[order], {tuple(box[k]): n for n, k in enumerate(order)}
    steps = np.eye(dim, dtype=int) * (offsets.clip(0, 1) - offsets).clip(-1, 1)[:, None]
    inwards = np.array([[places[tuple(node)] for node in row] for row in offsets[:, None] + steps])
    powers = np.array([p for p in product(range(4), repeat=dim) if sum(p) < 4])
    sums, pairs = np.unique(
        (powers[:, None] + powers).reshape(-1, dim), axis=0, return_inverse=True
    )
    weights = np.exp(-((lengths[order, None] / _WIDTH) ** 2))
    weighted, moments = (
        weights * (((offsets - 0.5) / _WIDTH)[:, None] ** each).prod(2) for each in (powers, sums)
    )
    return _Window(offsets, inwards, powers, weighted, moments, pairs.reshape(len(powers), -1))


def recovered(problem: Problem, facets: Facets, u: Tensor) -> tuple[Tensor, Tensor]:
    """At each distinct vertex: u, [component, vertex], and its gradient, [component, axis, vertex].

    A vertex gets the mean of the fits of all the cells that it lies on.
    """
    grid, (numbers, count) = problem.grid, facets.mesh
    flat = np.ravel_multi_index(tuple(facets.cells.T), grid.cells)
    pairs, first = np.unique(flat[:, None] * count + numbers, return_index=True)
    cells, owners = np.unique(pairs // count, return_inverse=True)
    local, vertices = facets.local.flatten(0, 1)[first], torch.from_numpy(pairs % count)
    trust, cells = _trust(problem, facets), np.transpose(np.unravel_index(cells, grid.cells))
    fit = _Fit(problem, trust.detach().numpy(), cells)
    coefficients = _Fitted.apply(u.flatten(1).T, trust, fit).mT
    parts = [
        _terms(points) @ coefficients[some]
        for points, some in zip(
            local.split(_CHUNK), torch.from_numpy(owners).split(_CHUNK), strict=True
        )
    ]
    sums = u.new_zeros(count, 1 + grid.dim, len(u)).index_add(0, vertices, torch.cat(parts))
    means = (sums / vertices.bincount()[:, None, None]).permute(2, 1, 0)
    return means[:, 0], means[:, 1:] / (_WIDTH * u.new_tensor(grid.spacing)[:, None])


def _terms(local: Tensor) -> Tensor:
    """[point, value or derivative, term]"""
    x, powers = (local.T - 0.5) / _WIDTH, _window(local.shape[1]).powers
    ladder = torch.stack([torch.ones_like(x), x, x * x, x * x * x])
    terms = reduce(torch.mul, (ladder[each, axis] for axis, each in enumerate(powers.T)))
    return (terms.T @ _derivatives(local.shape[1])).unflatten(1, (-1, len(powers)))


@cache
def _derivatives(dim: int) -> Tensor:
    """From the terms to themselves, and to their derivatives along each axis."""
    powers = _window(dim).powers
    lowered = [
        (powers[:, None] + step == powers).all(2) * powers[:, k]
        for k, step in enumerate(np.eye(dim))
    ]
    return torch.from_numpy(np.hstack([np.eye(len(powers)), *lowered]))


def _trust(problem: Problem, facets: Facets) -> Tensor:
    """How much each node counts, from 0 to 1."""
    trust, distance = problem.active[0, 0].float(), facets.distance
    if distance is None or not facets.is_cut.any():
        return trust
    corners = distance.take(torch.from_numpy(facets.nodes_of(facets.cells[facets.is_cut])))
    slope = (corners @ corners.new_tensor(facets.corners - 0.5)).norm(dim=1).mean()
    near = 1 - distance.float() * (2 ** (problem.grid.dim - 2) / (_OUTSIDE * slope)).float()
    # Outside a curved support, the solution is not continued.
    return trust * near.clamp(0, 1) * ~((distance > 0) & problem.dirichlet[0].any(0))


class _Fitted(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, values: Tensor, trust: Tensor, fit: "_Fit") -> Tensor:
        given = np.ascontiguousarray(values.detach().numpy())
        coefficients = np.empty((len(fit.places), values.shape[1], len(fit.ridges)))
        ctx.fit, ctx.before, ctx.shape = fit, (coefficients, given), trust.shape
        fit(coefficients, given, (*ctx.before, np.zeros(0)))
        return torch.from_numpy(coefficients)

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, *grads: Tensor) -> tuple[Tensor, Tensor, None]:
        by_values, by_trust = np.zeros_like(ctx.before[1]), np.zeros(ctx.shape)
        ctx.fit(grads[0].contiguous().numpy(), by_values, (*ctx.before, by_trust.ravel()))
        return torch.from_numpy(by_values), torch.from_numpy(by_trust).float(), None


class _Fit:
    """Arrays are padded, so that a window is a list of steps from its cell's place."""

    def __init__(self, problem: Problem, trust: np.ndarray, cells: np.ndarray) -> None:
        self._grid = grid = problem.grid
        numbers = np.arange(trust.size, dtype=np.int32).reshape(trust.shape)
        strides, window = np.cumprod([1, *np.add(grid.shape, 7)[:0:-1]])[::-1], _window(grid.dim)
        self.places, self.ridges = (cells + 3) @ strides, np.take(_RIDGES, window.powers.sum(1))
        tables = window.inwards, window.weighted, window.moments, window.pairs, self.ridges
        trust = self._padded(trust)
        # On a flat face, many cells see the same.
        seen = trust[self.places[:, None] + window.offsets[:: grid.dim + 2] @ strides]
        self._given = (
            np.argsort((seen * np.sqrt(2 + np.arange(seen.shape[1]))).sum(1), kind="stable"),
            (trust, self._padded(numbers)),
            tuple(map(np.ascontiguousarray, (window.offsets @ strides, *tables))),
            self._moduli(problem, cells),
        )

    def __call__(
        self, coefficients: np.ndarray, values: np.ndarray, before: tuple[np.ndarray, ...]
    ) -> None:
        nodes, moments = _window(self._grid.dim).moments.shape

        def some(start: int, stop: int) -> None:
            shapes = nodes, moments, (len(self.ridges),) * 2, coefficients.shape[1:]
            given = coefficients, values, self.places, *self._given, before
            fitting.fit(start, stop, tuple(map(np.zeros, shapes)), *given)

        # Transposed, threads would add to the same values.
        threads.spread(some, len(self.places), 0 if len(before[2]) else nodes * len(self.places))

    def _padded(self, values: np.ndarray) -> np.ndarray:
        wraps = self._grid.periodic
        values = (
            np.pad(values, [(3, 4) if on else (0, 0) for on in wraps], "wrap")
            if any(wraps)
            else values
        )
        return np.pad(values, [(0, 0) if on else (3, 4) for on in wraps]).ravel()

    def _moduli(self, problem: Problem, cells: np.ndarray) -> tuple[np.ndarray, ...]:
        """As `fitting.fit` takes them."""
        if "coefficient" not in problem.by_cell:
            return (np.zeros(0),) * 3
        values, mask = (
            problem.fields["coefficient"][0, 0].detach().numpy(),
            problem.mask[0, 0].numpy(),
        )
        if values.max(where=mask, initial=0) <= _ALIKE * values.min(where=mask, initial=np.inf):
            return (np.zeros(0),) * 3
        beyond, ends = [(0, 1 - on) for on in self._grid.periodic], []
        for sign in (-1, 1):
            signed = np.pad(np.where(mask, sign * values, -np.inf), beyond, constant_values=-np.inf)
            round_nodes = ndimage.maximum_filter(signed, 2, mode="wrap")
            ends.append(self._padded(sign * round_nodes * _ALIKE**sign))
        return values[*cells.T], *ends
