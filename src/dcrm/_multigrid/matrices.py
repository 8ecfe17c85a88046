"""A multigrid level's operator and interpolation as sparse matrices.

On a small level, and on most levels on a GPU, the time goes into launching operations. A sparse
matrix with equally many entries in each row (the ELLPACK format) is applied by only three: a
gather, a product and a sum.

Vectors are (..., N, components, *grid), where any leading axes hold further vectors.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce

import numpy as np
import torch
from torch import Tensor

from dcrm._grid.stencil import Point, Stencil, neighbour_indices
from dcrm._multigrid.transfer import Transfers
from dcrm._support.constants import cached_constant
from dcrm._support.linear_maps import apply_linear

Shape = tuple[int, ...]


@dataclass(frozen=True)
class _Sparse:
    """A matrix with equally many entries in each row."""

    #: The rows' entries, (N, components, entries, *grid), where the grid is that of the result.
    weights: Tensor
    #: The index in the flattened vector that each weight multiplies: (entries, *grid), flattened.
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
        columns, signs = _columns_and_signs(*layout, weights.device)
        negated = (weights * signs).flatten(2, 3)
        self._negated = _Sparse(negated, columns, stencil.dim, couples_components=True)

    def subtract_from(self, start: Tensor, u: Tensor) -> Tensor:
        """Return start - A u."""
        return start + apply_linear(self._negated, self._negated, u)


@cached_constant(maxsize=64)
def _columns_and_signs(
    shape: Shape,
    periodic: tuple[bool, ...],
    points: tuple[Point, ...],
    components: int,
    device: torch.device,
) -> tuple[Tensor, Tensor]:
    """Return the `_Sparse.columns` of a stencil, and the factors that turn its weights into -A.

    The factors are (points, *grid): -1, or 0 where the neighbour is past a boundary.
    """
    neighbours = neighbour_indices(shape, periodic, points, device)
    first_of_component = torch.arange(components, device=device) * math.prod(shape)
    columns = first_of_component[:, None] + neighbours.clamp(min=0).flatten()
    return columns.flatten(), -(neighbours >= 0).to(torch.int8)


class SparseTransfers:
    """A level's interpolation along all its axes as one sparse matrix, and its transpose.

    The entries are found by probing. The coarse nodes are coloured so that no fine node is
    interpolated from two of one colour. Interpolating a field that is 1 on one colour and 0 on the
    others then gives one entry of every row.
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

    The coarse nodes are coloured as `SparseTransfers` describes.

    Returns:
        indicators: Whether each coarse node has each colour, (colours, coarse).
        parents: The coarse node of each colour that a fine node reads, (colours, fine).
        children: The fine nodes that read each coarse node, (entries, coarse).
        slots: The colour under which each of those children reads it, (entries, coarse).
    """
    if fine == coarse:
        nodes = np.arange(fine)[None]
        return np.ones_like(nodes), nodes, nodes, np.zeros_like(nodes)
    colours = np.arange(coarse) % 2
    if periodic and coarse % 2 and coarse > 1:
        colours[-1] = 2  # the last node is next to the first, and both would have colour 0
    parents = np.zeros((max(2, colours.max() + 1), fine), np.int64)
    rows: list[list[tuple[int, int]]] = [[] for _ in range(coarse)]
    for node in range(fine):
        near = {node // 2, (node + 1) // 2}
        for parent in {k % coarse for k in near if periodic or k < coarse}:
            parents[colours[parent], node] = parent
            rows[parent].append((node, colours[parent]))
    # Short rows are padded with the weight of colour 1 at fine node 0, which is always zero.
    length = max(map(len, rows))
    children, slots = np.array([row + [(0, 1)] * (length - len(row)) for row in rows]).T
    return colours == np.arange(len(parents))[:, None], parents, children, slots


@cached_constant(maxsize=64)
def _interpolation_pattern(
    fine: Shape, coarse: Shape, periodic: tuple[bool, ...], dtype: torch.dtype, device: torch.device
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Return the sparsity pattern of the interpolation along all axes, as four tensors.

    Returns:
        probes: For each colour, a field that is 1 on its nodes and 0 elsewhere, (colours, *coarse).
        parents: The `_Sparse.columns` of the interpolation.
        children: The `_Sparse.columns` of its transpose.
        entries: For each weight of the transpose, its flat index among the interpolation's weights.
    """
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
