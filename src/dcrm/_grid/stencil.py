"""A symmetric operator that couples each node with the 8 or 26 round it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import product
from typing import Any

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from dcrm._grid.grid import halo
from dcrm._support.launches import is_launch_bound
from dcrm._support.linear_maps import apply_linear

Point = tuple[int, ...]


def all_points(dim: int) -> tuple[Point, ...]:
    return tuple(product(range(3), repeat=dim))


def beside(dim: int, axis: int, end: int) -> Point:
    """The centre's neighbour on the low (0) or high (1) side along an axis."""
    return tuple(2 * end if other == axis else 1 for other in range(dim))


def neighbourhoods(values: Tensor, periodic: Sequence[bool]) -> Tensor:
    """Return each node's neighbours, with an axis of three offsets in front for each grid axis.

    `result[1 + i, 1 + j, ..., x, y]` is `values[..., x + i, y + j]`, or zero past a boundary.
    """
    windows = halo(values, periodic)
    for dim in reversed(range(-len(periodic), 0)):
        count = values.shape[dim]
        if torch.jit.is_tracing():  # ONNX cannot unfold a tensor with a batch of any size
            windows = torch.stack([windows.narrow(dim, start, count) for start in range(3)])
        else:
            windows = windows.unfold(dim, count, 1).movedim((dim - 1, -1), (0, dim))
    return windows


@dataclass(eq=False)
class Stencil:
    """`weights[1 + i, 1 + j, n, c, d, x, y]` couples component c at (x, y) to d at (x + i, y + j).

    A third axis adds an offset and a position. Weights that point past a non-periodic boundary are
    zero, as are those not listed in `points`, which left empty lists all.
    """

    weights: Tensor
    periodic: tuple[bool, ...]
    points: tuple[Point, ...] = ()
    _terms: list[tuple[Point, int, Tensor]] = field(init=False, repr=False)

    def __post_init__(self) -> None:
        self.points = self.points or all_points(self.dim)
        self._terms = [
            (point, d, weight)
            for point in self.points
            for d, weight in enumerate(self.weights[point].unbind(2))
        ]

    @property
    def dim(self) -> int:
        return len(self.periodic)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.weights.shape[-self.dim :])

    @property
    def components(self) -> int:
        return self.weights.shape[self.dim + 1]

    @property
    def samples(self) -> int:
        """The number of samples, or 1 if all share the operator."""
        return self.weights.shape[self.dim]

    @property
    def size(self) -> int:
        """The number of rows of one sample's matrix."""
        return self.components * math.prod(self.shape)

    def is_launch_bound(self, vectors: int) -> bool:
        """Return whether it is best applied to that many vectors in the fewest operations."""
        row_length = 3**self.dim * self.components
        return is_launch_bound(vectors * self.size * row_length, self.weights.device)

    @property
    def centre(self) -> Point:
        return (1,) * self.dim

    def _window(self, padded: Tensor, point: Point, component: int) -> Tensor:
        nodes = [slice(i, i + n) for i, n in zip(point, self.shape, strict=True)]
        return padded[(slice(None), slice(component, component + 1), *nodes)]

    def _row_sums(self, terms: Tensor) -> Tensor:
        return terms.sum((*range(self.dim), self.dim + 2))

    def _weighted_sums(self, neighbours: Tensor) -> Tensor:
        return self._row_sums(self.weights * neighbours.unsqueeze(self.dim + 1))

    def inverse_magnitude(self) -> Tensor:
        """One over each row's absolute sum. So scaled, any operator has its spectrum in [0, 1]."""
        magnitude = self._row_sums(self.weights.abs())
        return torch.where(magnitude > 1e-30, magnitude.reciprocal(), 0.0)

    def subtract_from(self, start: Tensor, u: Tensor) -> Tensor:
        """start - A u, for (N, components, *grid) tensors. No gradient reaches the weights."""
        if u.requires_grad and torch.is_grad_enabled():
            return SymmetricDefect.apply(start, u, self)
        if self.is_launch_bound(len(u)):
            return start - self._weighted_sums(neighbourhoods(u, self.periodic))
        padded, result = halo(u, self.periodic), None
        for point, d, weight in self._terms:
            neighbour = self._window(padded, point, d)
            if result is None:
                result = torch.addcmul(start, weight, neighbour, value=-1)
            else:
                result.addcmul_(weight, neighbour, value=-1)
        assert result is not None
        return result

    def times_differences(self, u: Tensor) -> Tensor:
        """A u for an operator whose rows sum to zero, without the cancellation of a plain sum."""
        if self.weights.requires_grad:
            return self._times_differences(u)
        return apply_linear(self._times_differences, self._times_differences, u)

    def _times_differences(self, u: Tensor) -> Tensor:
        if self.is_launch_bound(len(u)):
            return self._weighted_sums(neighbourhoods(u, self.periodic) - u)
        padded, result = halo(u, self.periodic), None
        for point, d, weight in self._terms:
            if point != self.centre:
                step = self._window(padded, point, d) - u[:, d : d + 1]
                result = weight * step if result is None else result.addcmul_(weight, step)
        assert result is not None
        return result

    def plus_diagonal(self, values: Tensor) -> "Stencil":
        """With `values`, which broadcast to (N, components, *grid), added to the diagonal."""
        identity = torch.eye(self.components, dtype=values.dtype, device=values.device)
        added = values.unsqueeze(2) * identity.reshape(*identity.shape, *self.centre)
        widths = (0, 0) * added.ndim + (1, 1) * self.dim
        added = torch.nn.functional.pad(added[(None,) * self.dim], widths)
        return Stencil(self.weights + added, self.periodic, self.points)

    def restricted_to(self, unknown: Tensor) -> "Stencil":
        """The operator with the rows and columns of all other values set to zero."""
        keep = unknown.to(self.weights.dtype)
        columns = neighbourhoods(keep, self.periodic).contiguous()  # or the products are strided
        pairs = columns.unsqueeze(self.dim + 1) * keep.unsqueeze(2)
        return Stencil(self.weights * pairs, self.periodic, self.points)

    def matrix(self, unknown: Tensor) -> sparse.csc_array:
        """The first sample's sparse matrix over the True entries of (components, *grid)."""
        keep = unknown.cpu().numpy()
        count = int(keep.sum())
        index = np.full(keep.shape, -1, dtype=np.int32)
        index[keep] = np.arange(count)
        rows, columns, values = [], [], []
        for point, d, weight in self._terms:
            value = weight[0].cpu().numpy()
            shifted = np.roll(index[d], [1 - i for i in point], tuple(range(self.dim)))
            column = np.broadcast_to(shifted, keep.shape)
            used = keep & (column >= 0) & (value != 0)
            rows.append(index[used])
            columns.append(column[used])
            values.append(value[used])
        positions = np.concatenate(rows), np.concatenate(columns)
        return sparse.csc_array((np.concatenate(values), positions), shape=(count, count))


# By symmetry, the backward pass is one more application. Autograd's own would allocate and add a
# padded field for every term.
class SymmetricDefect(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, start: Tensor, u: Tensor, operator: Any) -> Tensor:
        ctx.operator = operator
        return operator.subtract_from(start, u)

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> tuple[Tensor, Tensor, None]:
        (grad,) = grads
        return grad, ctx.operator.subtract_from(grad.new_zeros(()), grad), None
