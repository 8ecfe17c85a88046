"""A symmetric operator that couples each node with its 8 neighbours in 2-D, or 26 in 3-D."""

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

#: A position in a stencil: for each axis, 0 for the previous node, 1 for the same, 2 for the next.
Point = tuple[int, ...]


def all_points(dim: int) -> tuple[Point, ...]:
    return tuple(product(range(3), repeat=dim))


def beside(dim: int, axis: int, end: int) -> Point:
    """Return the point next to the centre along an axis, on the low (0) or high (1) side."""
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


def neighbour_indices(
    shape: Sequence[int], periodic: Sequence[bool], points: Sequence[Point], device: torch.device
) -> Tensor:
    """Return the flat index of every node's neighbour at each point, (points, *shape).

    The index is -1 where the neighbour is past a boundary that is not periodic.
    """
    numbers = torch.arange(1, math.prod(shape) + 1, device=device).reshape(*shape)
    neighbours = neighbourhoods(numbers, periodic)
    return torch.stack([neighbours[point] for point in points]) - 1


@dataclass(eq=False)
class Stencil:
    """A symmetric matrix A on a grid, stored as each node's couplings to its neighbours.

    Attributes:
        weights: In sample n, `weights[1 + i, 1 + j, n, c, d, x, y]` couples component c at (x, y)
            to component d at (x + i, y + j). In 3-D there is a third offset and a third position.
            Weights that point past a non-periodic boundary are zero.
        periodic: Whether each axis is periodic.
        points: The points at which the weights may be other than zero. By default, all of them.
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
    def field_shape(self) -> tuple[int, ...]:
        """(N, components, *grid), where N is 1 if all samples share the operator."""
        return self.weights.shape[self.dim], self.components, *self.shape

    @property
    def size(self) -> int:
        """The number of rows of one sample's matrix."""
        return self.components * math.prod(self.shape)

    def is_launch_bound(self, vectors: int) -> bool:
        """Return whether multiplying this many vectors by A is best done in few operations."""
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
        """Return one over each row's sum of absolute values, or zero for an empty row.

        Scaled by this, a positive semidefinite operator has its spectrum in [0, 1].
        """
        magnitude = self._row_sums(self.weights.abs())
        return torch.where(magnitude > 1e-30, magnitude.reciprocal(), 0.0)

    def subtract_from(self, start: Tensor, u: Tensor) -> Tensor:
        """Return start - A u, for (N, components, *grid) tensors. The weights get no gradient."""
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
        """Return A u, for an operator whose rows sum to zero.

        It sums differences between neighbours, so that a large offset in u costs no digits.
        """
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
        """Return A plus a diagonal of `values`, which broadcast to (N, components, *grid)."""
        identity = torch.eye(self.components, dtype=values.dtype, device=values.device)
        added = values.unsqueeze(2) * identity.reshape(*identity.shape, *self.centre)
        widths = (0, 0) * added.ndim + (1, 1) * self.dim
        added = torch.nn.functional.pad(added[(None,) * self.dim], widths)
        return Stencil(self.weights + added, self.periodic, self.points)

    def restricted_to(self, unknown: Tensor) -> "Stencil":
        """Return A with its rows and columns set to zero wherever `unknown` is false."""
        keep = unknown.to(self.weights.dtype)
        # Without `contiguous`, the new weights would inherit the windows' slow memory layout.
        columns = neighbourhoods(keep, self.periodic).contiguous()
        pairs = columns.unsqueeze(self.dim + 1) * keep.unsqueeze(2)
        return Stencil(self.weights * pairs, self.periodic, self.points)

    def matrix(self, unknown: Tensor) -> sparse.csc_array:
        """Return the first sample's matrix, on the true entries of a (components, *grid) mask."""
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


class SymmetricDefect(torch.autograd.Function):
    """`operator.subtract_from(start, u)` for a symmetric operator, differentiable in both fields.

    By symmetry, the backward pass applies the operator once more. Autograd's own backward pass
    would allocate and add a padded field for every term.
    """

    @staticmethod
    def forward(ctx: Any, start: Tensor, u: Tensor, operator: Any) -> Tensor:
        ctx.operator = operator
        return operator.subtract_from(start, u)

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> tuple[Tensor, Tensor, None]:
        (grad,) = grads
        return grad, ctx.operator.subtract_from(grad.new_zeros(()), grad), None
