"""A network of conductances between neighbouring nodes: the five- or seven-point operator."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any

import torch
from scipy import sparse
from torch import Tensor

from dcrm._grid.grid import grid_line, split, strided
from dcrm._grid.stencil import Stencil, SymmetricDefect, all_points, beside


@dataclass(frozen=True, eq=False)
class Links:
    """Each tensor is (N, 1, *grid).

    `conductances[axis]` joins each node to the next along that axis, and the last to the first,
    with zero unless the axis is periodic. `ground` joins each node to a value of zero.
    """

    conductances: tuple[Tensor, ...]
    ground: Tensor
    periodic: tuple[bool, ...]

    @property
    def dim(self) -> int:
        return len(self.periodic)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.ground.shape[2:])

    def _by_dim(self) -> list[tuple[int, Tensor]]:
        return list(enumerate(self.conductances, -self.dim))

    def diagonal(self) -> Tensor:
        return reduce(torch.add, (g + g.roll(1, dim) for dim, g in self._by_dim()), self.ground)

    def inverse_magnitude(self) -> Tensor:
        """One over twice the diagonal. So scaled, the operator has its spectrum in [0, 1]."""
        diagonal = self.diagonal()
        return torch.where(diagonal > 1e-36, 0.5 / diagonal, 0.0)

    def subtract_from(self, start: Tensor, u: Tensor) -> Tensor:
        """start - A u, from differences, so that no digit is lost inside a good conductor."""
        if (u.requires_grad or start.requires_grad) and torch.is_grad_enabled():
            return SymmetricDefect.apply(start, u, self)
        if u.device.type == "cpu" and not (torch.compiler.is_compiling() or torch.jit.is_tracing()):
            from dcrm._grid.kernels.links import batch_defect

            arrays = (t.detach().numpy() for t in (start, u, self.ground, *self.conductances))
            return torch.from_numpy(batch_defect(*arrays))
        return self.defect_in_torch(start, u)

    def defect_in_torch(self, start: Tensor, u: Tensor) -> Tensor:
        """The definition of `subtract_from`, and what runs on a GPU."""
        result = torch.addcmul(start, self.ground, u, value=-1)
        for dim, g in self._by_dim():
            flow = g * (u.roll(-1, dim) - u)
            result = result + flow - flow.roll(1, dim)
        return result

    def restricted_to(self, unknown: Tensor) -> "Links":
        """With all other nodes held at zero, so that links to them become ground."""
        keep = unknown.to(self.ground.dtype)
        held, ground, kept = 1 - keep, self.ground, []
        for dim, g in self._by_dim():
            ground = torch.addcmul(ground + (g * held).roll(1, dim), g, held.roll(-1, dim))
            kept.append(g * (keep * keep.roll(-1, dim)))
        return Links(tuple(kept), ground * keep, self.periodic)

    def coarsened(self, axes: Sequence[int]) -> "Links":
        """P' A P, where P copies a block's value to its nodes: two along each of `axes`."""
        coarse = []
        for axis, (dim, g) in enumerate(self._by_dim()):
            if axis in axes:
                count = self.shape[axis]
                # The links that leave each block. A last, lone node is a block of its own.
                last = [grid_line(g, dim, -1)] * int(count % 2)
                g = torch.cat([strided(g, dim, 1), *last], dim) * int(count > 2)
            coarse.append(block_sums(g, [other - self.dim for other in axes if other != axis]))
        ground = block_sums(self.ground, [axis - self.dim for axis in axes])
        return Links(tuple(coarse), ground.contiguous(), self.periodic)

    def stencil(self) -> Stencil:
        parts = {(1,) * self.dim: self.diagonal()}
        for axis, (dim, g) in enumerate(self._by_dim()):
            ahead = (-g).expand_as(parts[(1,) * self.dim])
            parts |= {
                beside(self.dim, axis, 0): ahead.roll(1, dim),
                beside(self.dim, axis, 1): ahead,
            }
        zero = torch.zeros_like(ahead)
        weights = torch.stack([parts.get(point, zero) for point in all_points(self.dim)])
        weights = weights.reshape(*[3] * self.dim, -1, 1, 1, *self.shape)
        return Stencil(weights, self.periodic, tuple(sorted(parts)))

    def matrix(self, unknown: Tensor) -> sparse.csc_array:
        return self.stencil().matrix(unknown)


def apparent_spacing(conductances: Sequence[Any]) -> tuple[float, ...]:
    """Up to a factor, the spacing at which an isotropic material would have these links.

    Multigrid halves only the axes on which it is finest: semi-coarsening (Trottenberg, Oosterlee
    and Schueller, Multigrid, 2001, section 5.1).
    """
    return tuple((float(g.sum()) or 1e-300) ** -0.5 for g in conductances)


def block_sums(values: Tensor, dims: Sequence[int]) -> Tensor:
    """Sums over pairs of nodes along each of `dims`, which count from the end."""
    if values.requires_grad and torch.is_grad_enabled():
        return _BlockSums.apply(values, dims)
    for dim in dims:
        values = torch.add(*split(values, dim))
    return values


def block_copies(coarse: Tensor, dims: Sequence[int], shape: Sequence[int]) -> Tensor:
    """The transpose of `block_sums`, onto a grid of that shape."""
    if coarse.requires_grad and torch.is_grad_enabled():
        return _BlockCopies.apply(coarse, dims, shape)
    for dim in reversed(dims):
        coarse = torch.stack([coarse, coarse], dim).flatten(dim - 1, dim).narrow(dim, 0, shape[dim])
    return coarse


# Each is the other's backward pass. Autograd's own would fill a field of zeros for every slice.
class _BlockSums(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, values: Tensor, dims: Sequence[int]) -> Tensor:
        ctx.blocks = dims, values.shape
        return block_sums(values, dims)

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> tuple[Tensor, None]:
        return block_copies(grads[0], *ctx.blocks), None


class _BlockCopies(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, coarse: Tensor, dims: Sequence[int], shape: Sequence[int]) -> Tensor:
        ctx.dims = dims
        return block_copies(coarse, dims, shape)

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> tuple[Tensor, None, None]:
        return block_sums(grads[0], ctx.dims), None, None
