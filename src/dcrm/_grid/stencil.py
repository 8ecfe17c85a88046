"""A symmetric operator that couples each node with the 8 or 26 round it."""

from dataclasses import dataclass, field
from itertools import product
from typing import Any

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from dcrm._grid.grid import halo

Point = tuple[int, ...]
# Up to this many values, the number of calls costs more than the arithmetic.
_FEW = 1024


def all_points(dim: int) -> tuple[Point, ...]:
    return tuple(product(range(3), repeat=dim))


def beside(dim: int, axis: int, end: int) -> Point:
    """The centre's neighbour on the low (0) or high (1) side along an axis."""
    return tuple(2 * end if other == axis else 1 for other in range(dim))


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
    def centre(self) -> Point:
        return (1,) * self.dim

    def _window(self, padded: Tensor, point: Point, component: int | None = None) -> Tensor:
        components = slice(None) if component is None else slice(component, component + 1)
        nodes = [slice(i, i + n) for i, n in zip(point, self.shape, strict=True)]
        return padded[(slice(None), components, *nodes)]

    def _row_sums(self, terms: Tensor) -> Tensor:
        return terms.sum((*range(self.dim), self.dim + 2))

    def inverse_magnitude(self) -> Tensor:
        """One over each row's absolute sum. So scaled, any operator has its spectrum in [0, 1]."""
        magnitude = self._row_sums(self.weights.abs())
        return torch.where(magnitude > 1e-30, 1 / magnitude, 0.0)

    def subtract_from(self, start: Tensor, u: Tensor) -> Tensor:
        """start - A u, for (N, components, *grid) tensors. No gradient reaches the weights."""
        if u.requires_grad and torch.is_grad_enabled():
            return SymmetricDefect.apply(start, u, self)
        padded = halo(u, self.periodic)
        traced = torch.compiler.is_compiling() or torch.jit.is_tracing()
        if not traced and u.numel() <= _FEW:
            for axis, count in enumerate(self.shape):
                padded = padded.unfold(2 + axis, count, 1)
            windows = padded.movedim((0, 1), (self.dim, self.dim + 1))
            return start - self._row_sums(self.weights * windows.unsqueeze(self.dim + 1))
        result = None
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
        if u.requires_grad and torch.is_grad_enabled():
            return _SymmetricDifferences.apply(u, self)
        padded = halo(u, self.periodic)
        result = None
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
        padded = halo(keep, self.periodic)
        columns = torch.stack([self._window(padded, point) for point in all_points(self.dim)])
        pairs = columns.reshape(*[3] * self.dim, -1, 1, *keep.shape[1:]) * keep.unsqueeze(2)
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


class _SymmetricDifferences(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, u: Tensor, stencil: Stencil) -> Tensor:
        ctx.stencil = stencil
        return stencil.times_differences(u)

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> tuple[Tensor, None]:
        return ctx.stencil.times_differences(grads[0]), None
