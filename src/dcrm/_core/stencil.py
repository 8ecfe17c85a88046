"""A symmetric operator that couples each node with its eight neighbours."""

from dataclasses import dataclass, field
from itertools import product
from typing import Any

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from dcrm._core.grid import halo

NINE_POINTS = tuple(product(range(3), range(3)))
FIVE_POINTS = ((0, 1), (1, 0), (1, 1), (1, 2), (2, 1))
# Up to this many values, the number of calls costs more than the arithmetic.
_FEW = 1024


@dataclass(eq=False)
class Stencil:
    """`weights[1 + i, 1 + j, n, c, d, x, y]` couples component c at (x, y) to d at (x + i, y + j).

    Weights that point past a non-periodic edge are zero, as are those not listed in `points`.
    """

    weights: Tensor
    periodic: tuple[bool, bool]
    points: tuple[tuple[int, int], ...] = NINE_POINTS
    _terms: list[tuple[int, int, int, Tensor]] = field(init=False, repr=False)

    def __post_init__(self) -> None:
        components = range(self.weights.shape[3])
        self._terms = [
            (i, j, d, self.weights[i, j, :, :, d]) for i, j in self.points for d in components
        ]

    def subtract_from(self, start: Tensor, u: Tensor) -> Tensor:
        """start - A u, for (N, components, nx, ny) tensors. No gradient reaches the weights."""
        if u.requires_grad and torch.is_grad_enabled():
            return _SymmetricDefect.apply(start, u, self)
        return self._defect(start, u)

    def _defect(self, start: Tensor, u: Tensor) -> Tensor:
        nx, ny = u.shape[-2:]
        padded = halo(u, self.periodic)
        traced = torch.compiler.is_compiling() or torch.jit.is_tracing()
        if not traced and u.numel() <= _FEW:
            windows = padded.unfold(2, nx, 1).unfold(3, ny, 1).permute(2, 3, 0, 1, 4, 5)
            return start - (self.weights * windows.unsqueeze(3)).sum((0, 1, 4))
        result = None
        for i, j, d, weight in self._terms:
            neighbour = padded[:, d : d + 1, i : i + nx, j : j + ny]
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
        nx, ny = u.shape[-2:]
        padded = halo(u, self.periodic)
        result = None
        for i, j, d, weight in self._terms:
            if (i, j) != (1, 1):
                step = padded[:, d : d + 1, i : i + nx, j : j + ny] - u[:, d : d + 1]
                result = weight * step if result is None else result.addcmul_(weight, step)
        assert result is not None
        return result

    def restricted_to(self, unknown: Tensor) -> "Stencil":
        """The operator with the rows and columns of all other values set to zero."""
        nx, ny = unknown.shape[-2:]
        keep = unknown.to(self.weights.dtype)
        padded = halo(keep, self.periodic)
        columns = torch.stack([padded[..., i : i + nx, j : j + ny] for i, j in NINE_POINTS])
        pairs = columns.reshape(3, 3, -1, 1, *keep.shape[1:]) * keep.unsqueeze(2)
        return Stencil(self.weights * pairs, self.periodic, self.points)

    def matrix(self, unknown: Tensor) -> sparse.csc_array:
        """The first sample's sparse matrix over the True entries of (components, nx, ny)."""
        keep = unknown.cpu().numpy()
        count = int(keep.sum())
        index = np.full(keep.shape, -1, dtype=np.int32)
        index[keep] = np.arange(count)
        rows, columns, values = [], [], []
        for i, j, d, weight in self._terms:
            value = weight[0].cpu().numpy()
            column = np.broadcast_to(np.roll(index[d], (1 - i, 1 - j), (0, 1)), keep.shape)
            used = keep & (column >= 0) & (value != 0)
            rows.append(index[used])
            columns.append(column[used])
            values.append(value[used])
        positions = np.concatenate(rows), np.concatenate(columns)
        return sparse.csc_array((np.concatenate(values), positions), shape=(count, count))


# By symmetry, the backward pass is one more application. Autograd's own would allocate and add a
# padded field for every term.
class _SymmetricDefect(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, start: Tensor, u: Tensor, stencil: Stencil) -> Tensor:
        ctx.stencil = stencil
        return stencil._defect(start, u)

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> tuple[Tensor, Tensor, None]:
        (grad,) = grads
        return grad, ctx.stencil.subtract_from(grad.new_zeros(()), grad), None


class _SymmetricDifferences(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, u: Tensor, stencil: Stencil) -> Tensor:
        ctx.stencil = stencil
        return stencil.times_differences(u)

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> tuple[Tensor, None]:
        return ctx.stencil.times_differences(grads[0]), None
