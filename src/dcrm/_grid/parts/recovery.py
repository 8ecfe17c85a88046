"""The solution's gradient on the surface, from a cubic fitted to the nodes nearby.

A cell's own gradient is best at its centre, and a cut cell's is poor everywhere. So each surface
cell gets a weighted least-squares cubic through the nodes of its own material within a few cells,
as in polynomial preserving recovery (Zhang and Naga, SIAM J. Sci. Comput. 26, 2005).
"""

from collections.abc import Iterator
from functools import cache
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.autograd.function import once_differentiable
from torch.nn.functional import pad

from dcrm._grid.grid import Grid
from dcrm._grid.kernels import fitting
from dcrm._grid.parts.interfaces import Interfaces
from dcrm._grid.parts.sites import Sites
from dcrm._grid.parts.slivers import void_round_nodes
from dcrm._grid.problem import Problem

# A fit takes the nodes within so many cells of its cell's centre, with a Gaussian's weights.
_REACH, _WIDTH = 3.0, 1.3
_DEGREE = 3
# By degree: the ridge that keeps down the terms that a thin part has too few nodes for, or
# that only a sliver's outer nodes would determine.
_RIDGES = (0.0, 1e-12, 1e-9, 1e-3)
# A cell's own corners have at least this weight, so that every fit has a gradient.
_FLOOR = 1e-9
# So many cells are fitted at a time, which keeps their windows in the cache.
_BLOCK = 128


class _Window(NamedTuple):
    """The nodes round a cell, the nearest first, and the polynomials on them."""

    #: [node, axis], from the cell's first corner.
    offsets: np.ndarray
    #: [node, axis]: its neighbour towards the cell, by its place here; and the bit of the face
    #: that is crossed on the way from there, or 0 if it has no such neighbour.
    inwards: np.ndarray
    faces: np.ndarray
    #: [node]: the least weight.
    floors: np.ndarray
    #: [term, node]: each term times the Gaussian; and likewise each distinct product of two terms.
    weighted: np.ndarray
    moments: np.ndarray
    #: [term, term]: which product theirs is.
    pairs: np.ndarray
    ridges: np.ndarray
    #: [term, axis * lower term]: each term's derivatives, in the terms of lower degree.
    derivatives: np.ndarray
    #: [lower term, 2]: the earlier term and the axis of the coordinate whose product it is.
    ladder: np.ndarray


@cache
def _window(dim: int) -> _Window:
    box = np.array([*product(range(-_margin(), _margin() + 2), repeat=dim)])
    lengths, units = np.linalg.norm(box - 0.5, axis=1), np.eye(dim, dtype=int)
    order = np.argsort(lengths, kind="stable")[: (lengths < _REACH).sum()]
    offsets, places = box[order], {tuple(box[k]): n for n, k in enumerate(order)}
    towards = (offsets.clip(0, 1) - offsets).clip(-1, 1)
    nearer = offsets[:, None] + units * towards[:, None]
    inwards = np.array([[places[tuple(node)] for node in row] for row in nearer], np.uint16)
    faces = (abs(towards) << 2 * np.arange(dim) + (towards > 0)).astype(np.uint8)

    listed = sorted(
        (p for p in product(range(_DEGREE + 1), repeat=dim) if sum(p) <= _DEGREE), key=sum
    )
    powers = np.array(listed)
    products, pairs = np.unique(
        (powers[:, None] + powers).reshape(-1, dim), return_inverse=True, axis=0
    )
    gaussian = np.exp(-((lengths[order] / _WIDTH) ** 2))
    weighted, moments = (
        gaussian * (((offsets - 0.5) / _WIDTH) ** each[:, None]).prod(2)
        for each in (powers, products)
    )
    lower = powers[powers.sum(1) < _DEGREE]
    derivatives = [
        (powers[:, None] == lower + units[k]).all(2) * powers[:, [k]] for k in range(dim)
    ]
    axes = lower.argmax(1)
    earlier = [listed.index(tuple(power)) for power in (lower - units[axes]).clip(min=0)]
    return _Window(
        offsets=offsets,
        inwards=inwards,
        faces=faces,
        floors=_FLOOR * (np.arange(len(offsets)) < 2**dim),
        weighted=weighted,
        moments=moments,
        pairs=pairs.reshape(len(powers), -1),
        ridges=np.take(_RIDGES, powers.sum(1)),
        derivatives=np.hstack(derivatives).astype(float),
        ladder=np.column_stack([earlier, axes]).astype(np.uint8),
    )


def _margin() -> int:
    """Return how many nodes a window reaches beyond its cell."""
    return int(_REACH - 0.5)


def recovered_gradient(sample: Problem, sites: Sites, u: Tensor) -> Tensor:
    """Return the gradient of u, (components, *nodes), as [component, axis, site]."""
    grid = sample.grid
    nodes, numbers = np.flatnonzero(sample.active.numpy()), np.zeros(grid.shape, np.uint32)
    numbers.put(nodes, np.arange(1, len(nodes) + 1))
    values = [each.take(torch.from_numpy(nodes)).double() for each in u]
    table = pad(torch.stack([_trust(sample, numbers, len(nodes)), *values], 1), (0, 0, 1, 0))
    windows = _Windows(grid, sample.mask[0, 0].numpy(), numbers, sites)
    sums = _Slopes.apply(table, (sites.local - 0.5) / _WIDTH, windows)
    means = (sums.T / torch.from_numpy(sites.sizes)).unflatten(0, (len(u), grid.dim))
    return means / (_WIDTH * means.new_tensor(grid.spacing)[:, None])


def _trust(sample: Problem, numbers: np.ndarray, count: int) -> Tensor:
    """Return how much each of the numbered nodes counts: 1 inside the part, and less outside it.

    An outer node's value is as sound as the material that holds it, whose stiffness against that
    node falls with the cube of its thickness. The thickness is the volume that is inside round the
    node, over the half that a node on the surface has.
    """
    grid, (nodes, void) = sample.grid, void_round_nodes(sample)
    inside = sample.touching.take(torch.from_numpy(nodes)) - void
    half = np.full(len(nodes), 2.0 ** (grid.dim - 1))
    for axis, along in enumerate(np.unravel_index(nodes, grid.shape)):
        half[(along % (grid.shape[axis] - 1) == 0) & (not grid.periodic[axis])] /= 2
    rows = torch.from_numpy(numbers.take(nodes).astype(int) - 1)
    thickness = (inside / torch.from_numpy(half)).clamp(0, 1)
    return void.new_ones(count).index_copy(0, rows, thickness**3)


class _Windows:
    """Finds the nodes of each cell's window. `numbers` has 0 for a node that is void."""

    def __init__(self, grid: Grid, mask: np.ndarray, numbers: np.ndarray, sites: Sites) -> None:
        self.sites, self._grid, self.window = sites, grid, _window(grid.dim)
        numbers, doors = self._padded(numbers), self._padded(_doors(mask, sites.interfaces))
        strides, offsets = np.array(doors.strides), self.window.offsets
        self._places = (sites.cells + _margin()) @ strides
        steps = offsets @ strides, (offsets - (offsets > 0)) @ strides
        self._given = (
            numbers.ravel(),
            doors.ravel(),
            (*steps, self.window.inwards, self.window.faces),
        )

    def _padded(self, values: np.ndarray) -> np.ndarray:
        """Return nodes' or cells' values in one larger shape, where a window is a list of steps."""
        wraps, margins = self._grid.periodic, (_margin(), _margin() + 1)
        if any(wraps):
            values = np.pad(values, [margins if on else (0, 0) for on in wraps], "wrap")
        missing = np.add(self._grid.shape, sum(margins)) - values.shape
        return np.ascontiguousarray(
            np.pad(values, [(n and margins[0], n and n - margins[0]) for n in missing])
        )

    def __iter__(self) -> Iterator[tuple[np.ndarray, slice, np.ndarray]]:
        """Yield for each block of cells: its nodes, [cell, node], with 0 for one that does not
        count; its pairs; and their cells' places in the block."""
        owners, reached = self.sites.owners, np.zeros(len(self.window.offsets), np.uint8)
        for start in range(0, len(self._places), _BLOCK):
            places = self._places[start : start + _BLOCK]
            found = np.empty((len(places), len(reached)), np.uint32)
            fitting.flood(found, reached, places, *self._given)
            pairs = slice(*owners.searchsorted([start, start + _BLOCK]))
            yield found, pairs, owners[pairs] - start


def _doors(mask: np.ndarray, interfaces: Interfaces | None) -> np.ndarray:
    """Return for each cell the faces by which a fit may enter it: a bit for each axis's low face,
    and the next for its high one. A cell that blends two materials is neither entered nor left."""
    doors = mask * np.uint8(255)
    if interfaces:
        for axis, faces in enumerate(interfaces.faces):
            high = faces | interfaces.blended | np.roll(interfaces.blended, -1, axis)
            doors &= ~(np.roll(high, 1, axis) * np.uint8(1 << 2 * axis))
            doors &= ~(high * np.uint8(2 << 2 * axis))
    return doors


class _Slopes(torch.autograd.Function):
    """The sum of the fits' gradients at each site, [site, component * axis], per width of a window.

    Its inputs are the `table` of `fitting.weigh`, and each pair's point from its cell's centre. The
    forward pass is compiled. The backward pass repeats each block in torch, so it keeps no graph.
    """

    @staticmethod
    def forward(ctx: Any, table: Tensor, points: Tensor, windows: _Windows) -> Tensor:
        ctx.windows, window, groups = windows, windows.window, windows.sites.groups
        ctx.save_for_backward(table, points)
        rows, places = table.detach().numpy(), points.detach().contiguous().numpy()
        components, count, terms = (
            table.shape[1] - 1,
            len(window.ridges),
            np.empty(len(window.ladder)),
        )
        out = np.zeros((len(windows.sites), components * points.shape[1]))
        data, lower = np.empty((0, 0, 0)), np.empty((count, count, _BLOCK))
        for found, pairs, owners in windows:
            if data.shape[1] != len(found):
                data = np.empty((1 + components, *found.shape))
            fitting.weigh(data, found, rows, window.floors)
            right = window.weighted @ data[1:].reshape(-1, found.shape[1]).T
            right = right.reshape(count, components, -1)
            fitting.solve(right, lower, window.moments @ data[0].T, window.pairs, window.ridges)
            slopes = (right.T.reshape(-1, count) @ window.derivatives).reshape(
                len(found), -1, len(terms)
            )
            fitting.add_slopes(
                out, terms, slopes, owners, groups[pairs], places[pairs], window.ladder
            )
        return torch.from_numpy(out)

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, *grads: Tensor) -> tuple[Tensor, Tensor, None]:
        table, points = (each.detach() for each in ctx.saved_tensors)
        by_table, by_points, windows = (
            torch.zeros_like(table),
            torch.zeros_like(points),
            ctx.windows,
        )
        for found, pairs, owners in windows:
            if not (weights := grads[0][windows.sites.groups[pairs]]).any():
                continue
            numbers = torch.from_numpy(found.astype(int))
            with torch.enable_grad():
                given = table[numbers].requires_grad_(), points[pairs].requires_grad_()
                slopes = _slopes_in_torch(windows.window, *given, owners)
                by_rows, by_points[pairs] = torch.autograd.grad(slopes, given, weights)
            by_table.index_add_(0, numbers.flatten(), by_rows.flatten(0, 1))
        return by_table, by_points, None


def _slopes_in_torch(window: _Window, rows: Tensor, points: Tensor, owners: np.ndarray) -> Tensor:
    """Return [pair, component * axis], from the table's rows for a block, [cell, node, column]."""
    tensor = rows.new_tensor
    weights = rows[..., 0] + tensor(window.floors)
    sums = weights @ tensor(window.moments).T
    matrices = sums[:, window.pairs] + sums[:, :1, None] * tensor(window.ridges).diag()
    right = tensor(window.weighted) @ (weights[..., None] * (rows - rows[:, :1])[..., 1:])
    slopes = torch.linalg.solve(matrices, right).mT @ tensor(window.derivatives)
    terms = [torch.ones_like(points[:, 0])]
    for earlier, axis in window.ladder[1:].tolist():
        terms.append(terms[earlier] * points[:, axis])
    return (slopes.reshape(len(rows), -1, len(terms))[owners] * torch.stack(terms, 1)[:, None]).sum(
        2
    )
