"""A multigrid level's operator, interpolation and cycle as explicit matrices.

On a small level, and on most levels on a GPU, the time goes into starting operations. A sparse
matrix with equally many entries in each row (the ELLPACK format) is applied by three of them: a
gather, a product and a sum. A dense matrix is applied by one.

Vectors are (..., N, components, *grid). The leading axes let one call take many of them.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce

import numpy as np
import torch
from torch import Tensor

from dcrm._grid.stencil import Point, Stencil
from dcrm._multigrid.transfer import Transfers
from dcrm._support.constants import cached_constant
from dcrm._support.linear_maps import LinearMap, apply_linear

Shape = tuple[int, ...]


@dataclass(frozen=True)
class _Sparse:
    """A matrix with equally many entries in each row."""

    #: (N, components, entries, *grid), where the grid is that of the result.
    weights: Tensor
    #: For each entry and node, flattened, the position in the vector that the weight multiplies.
    columns: Tensor
    #: The number of the grid's axes.
    dim: int
    #: Whether a row reads all components, so that `columns` counts over components and nodes.
    couples_components: bool = False

    def __call__(self, vector: Tensor) -> Tensor:
        flat = vector.flatten(-self.dim)
        if self.couples_components:
            flat = flat.flatten(-2).unsqueeze(-2)
        gathered = flat.gather(-1, self.columns.expand(*flat.shape[:-1], -1))
        return (gathered.unflatten(-1, self.weights.shape[2:]) * self.weights).sum(-1 - self.dim)


class SparseOperator:
    """A `Stencil` as a sparse matrix."""

    def __init__(self, stencil: Stencil) -> None:
        weights = torch.stack([stencil.weights[point] for point in stencil.points], 3)
        layout = stencil.shape, stencil.periodic, stencil.points, stencil.components
        columns, signs = _neighbours(*layout, weights.device)
        negated = (weights * signs).flatten(2, 3)
        self._negated = _Sparse(negated, columns, stencil.dim, couples_components=True)

    def subtract_from(self, start: Tensor, u: Tensor) -> Tensor:
        """Return start - A u."""
        return start + apply_linear(self._negated, self._negated, u)


@cached_constant(maxsize=64)
def _neighbours(
    shape: Shape,
    periodic: tuple[bool, ...],
    points: tuple[Point, ...],
    components: int,
    device: torch.device,
) -> tuple[Tensor, Tensor]:
    """Return a stencil's columns; and for each neighbour, (points, *grid), -1, or 0 if outside."""
    numbers = np.arange(math.prod(shape)).reshape(shape)
    for axis, wraps in enumerate(periodic):
        widths = [(int(other == axis),) * 2 for other in range(len(shape))]
        numbers = np.pad(numbers, widths, "wrap") if wraps else np.pad(numbers + 1, widths) - 1
    windows = np.lib.stride_tricks.sliding_window_view(numbers, shape)
    neighbours = np.stack([windows[point] for point in points])
    columns = np.add.outer(np.arange(components) * math.prod(shape), neighbours.clip(min=0))
    signs = -(neighbours >= 0).astype(np.int8)
    return torch.tensor(columns.ravel(), device=device), torch.tensor(signs, device=device)


class SparseTransfers:
    """A level's interpolation along all its axes as one sparse matrix, and its transpose.

    The entries are found by probing. The coarse nodes are coloured so that no fine node takes from
    two of one colour. Interpolating one colour's indicator then gives one entry of every row.
    """

    def __init__(self, transfers: Transfers, fine: Stencil, coarse: Stencil) -> None:
        like, dim = coarse.weights, fine.dim
        probes, parents, children, entries = _interpolation_pattern(
            fine.shape, coarse.shape, fine.periodic, like.dtype, like.device
        )
        leading = like.shape[dim : dim + 2]
        weights = transfers.prolong(probes.expand(*leading, *probes.shape).movedim(2, 0))
        weights = weights.movedim(0, 2).contiguous()
        transposed = weights.flatten(2).gather(2, entries.expand(*leading, -1))
        self.prolong = _Sparse(weights, parents, dim)
        self.restrict = _Sparse(transposed.unflatten(2, (-1, *coarse.shape)), children, dim)


def _pattern_along_axis(fine: int, coarse: int, periodic: bool) -> tuple[np.ndarray, ...]:
    """Return the sparsity pattern of the interpolation along one axis, as four arrays.

    They are each colour's indicator, (colours, coarse); each fine node's coarse node of each
    colour, (colours, fine); and the fine node and the colour of each entry of the transpose, both
    (entries, coarse).
    """
    if fine == coarse:
        nodes = np.arange(fine)[None]
        return np.ones_like(nodes), nodes, nodes, np.zeros_like(nodes)
    colours = np.arange(coarse) % 2
    if periodic and coarse % 2 and coarse > 1:
        colours[-1] = 2  # it is next to the first
    parents = np.zeros((max(2, colours.max() + 1), fine), np.int64)
    rows: list[list[tuple[int, int]]] = [[] for _ in range(coarse)]
    for node in range(fine):
        near = {node // 2, (node + 1) // 2}
        for parent in {k % coarse for k in near if periodic or k < coarse}:
            parents[colours[parent], node] = parent
            rows[parent].append((node, colours[parent]))
    # Fine node 0 takes nothing from colour 1, so that entry is a zero with which to fill rows.
    length = max(map(len, rows))
    children, slots = np.array([row + [(0, 1)] * (length - len(row)) for row in rows]).T
    return colours == np.arange(len(parents))[:, None], parents, children, slots


@cached_constant(maxsize=64)
def _interpolation_pattern(
    fine: Shape, coarse: Shape, periodic: tuple[bool, ...], dtype: torch.dtype, device: torch.device
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Return the probes, (colours, *coarse); the columns of the interpolation and its transpose;
    and where each entry of the transpose is among those of the interpolation."""
    patterns = map(_pattern_along_axis, fine, coarse, periodic)
    indicators, parents, children, slots = map(_over_grid, zip(*patterns, strict=True))
    probes = reduce(np.multiply, indicators).reshape(-1, *coarse)
    colours = indicators[0].shape[: len(fine)]
    return (
        torch.tensor(probes, dtype=dtype, device=device),
        torch.tensor(np.ravel_multi_index(parents, coarse).ravel(), device=device),
        torch.tensor(np.ravel_multi_index(children, fine).ravel(), device=device),
        torch.tensor(np.ravel_multi_index(slots + children, colours + fine).ravel(), device=device),
    )


def _over_grid(tables: Sequence[np.ndarray]) -> tuple[np.ndarray, ...]:
    """Broadcast one (entries, nodes) table for each axis to (*all entries, *all nodes)."""
    axes = range(2 * len(tables))
    spread = (
        np.expand_dims(table, [k for k in axes if k % len(tables) != axis])
        for axis, table in enumerate(tables)
    )
    return tuple(np.broadcast_arrays(*spread))


def dense_matrices(function: LinearMap, operator: Stencil) -> Tensor:
    """Return a linear function of the operator's vectors as (..., N, inputs, outputs).

    The function is called once, on all unit vectors: (inputs, N, components, *grid). It may put
    further axes in front.
    """
    like, shape = operator.weights, (operator.components, *operator.shape)
    units = _identity(operator.size, like.dtype, like.device).unflatten(1, shape)
    images = function(units[:, None].expand(-1, operator.samples, *shape))
    return images.flatten(-len(shape)).transpose(-3, -2)


@cached_constant(maxsize=32)
def _identity(size: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    return torch.eye(size, dtype=dtype, device=device)


def apply_dense(matrices: Tensor, dim: int, vector: Tensor) -> Tensor:
    """Apply what `dense_matrices` returned to one vector a sample, or to (..., many, N, ...)."""
    flat = vector.flatten(-1 - dim)
    if flat.ndim == 2:
        return (flat.unsqueeze(1) @ matrices).reshape(vector.shape)
    images = (flat.transpose(-3, -2) @ matrices).transpose(-3, -2)
    return images.unflatten(-1, vector.shape[-1 - dim :])
