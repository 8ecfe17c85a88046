"""A network of conductances between neighbouring nodes: the five- or seven-point operator."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial, reduce
from typing import Any

import torch
from scipy import sparse
from torch import Tensor
from torch.nn import functional

from dcrm._grid.grid import grid_line, split, strided
from dcrm._grid.stencil import Stencil, SymmetricDefect, all_points, beside, neighbour_indices
from dcrm._support.constants import cached_constant
from dcrm._support.launches import is_launch_bound
from dcrm._support.linear_maps import LinearMap, apply_linear


@dataclass(frozen=True, eq=False)
class Links:
    """The matrix A of a network of conductances on a grid. Each tensor is (N, 1, *grid).

    Attributes:
        conductances: For each axis, the conductance from each node to the next. The last node's
            link leads to the first, and is zero unless the axis is periodic.
        ground: The conductance from each node to a fixed value of zero.
        periodic: Whether each axis is periodic.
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
        """Return one over twice the diagonal. Scaled by this, A has its spectrum in [0, 1]."""
        diagonal = self.diagonal()
        return torch.where(diagonal > 1e-36, 0.5 / diagonal, 0.0)

    def subtract_from(self, start: Tensor, u: Tensor) -> Tensor:
        """Return start - A u. It works from differences, so a good conductor loses no digits.

        No gradient reaches the links. Off the CPU, the fields may have further axes before N.
        """
        if (u.requires_grad or start.requires_grad) and torch.is_grad_enabled():
            return SymmetricDefect.apply(start, u, self)
        if u.is_cpu and not (torch.compiler.is_compiling() or torch.jit.is_tracing()):
            from dcrm._grid.kernels.links import batch_defect

            arrays = (t.detach().numpy() for t in (start, u, self.ground, *self.conductances))
            return torch.from_numpy(batch_defect(*arrays))
        if is_launch_bound((2 * self.dim + 1) * u.numel(), u.device):
            return start + self._gathered_inflow(u)
        return self.defect_in_torch(start, u)

    def _gathered_inflow(self, u: Tensor) -> Tensor:
        """Return -A u in four kernels: a gather, a difference, a product and a sum."""
        nodes, is_link = _link_ends(self.shape, u.dtype, u.device)
        values = u.flatten(-self.dim)
        around = values.index_select(-1, nodes).unflatten(-1, (len(is_link), -1))
        rises = torch.addcmul(around, is_link, values.unsqueeze(-2), value=-1)
        return (self._weights * rises).sum(-2).unflatten(-1, self.shape)

    @cached_property
    def _weights(self) -> Tensor:
        """Each node's conductances, in the order of `_link_ends`: (N, 1, 2 dim + 1, nodes)."""
        behind = [g.roll(1, dim) for dim, g in self._by_dim()]
        weights = torch.broadcast_tensors(*self.conductances, *behind, -self.ground)
        return torch.stack(weights, 2).flatten(3).detach()

    def defect_in_torch(self, start: Tensor, u: Tensor) -> Tensor:
        """Return start - A u, summed axis by axis. It needs less memory than a gather does."""
        result = torch.addcmul(start, self.ground, u, value=-1)
        for dim, g in self._by_dim():
            flow = g * (u.roll(-1, dim) - u)
            result = result + flow - flow.roll(1, dim)
        return result

    def restricted_to(self, unknown: Tensor) -> "Links":
        """Return the network of the `unknown` nodes. Links to the others become links to ground."""
        keep = unknown.to(self.ground.dtype)
        held, ground, kept = 1 - keep, self.ground, []
        for dim, g in self._by_dim():
            ground = torch.addcmul(ground + (g * held).roll(1, dim), g, held.roll(-1, dim))
            kept.append(g * (keep * keep.roll(-1, dim)))
        return Links(tuple(kept), ground * keep, self.periodic)

    def coarsened(self, axes: Sequence[int]) -> "Links":
        """Return the Galerkin operator P' A P on blocks of two nodes along each of `axes`.

        P copies a block's value to each of its nodes.
        """
        coarse = []
        for axis, (dim, g) in enumerate(self._by_dim()):
            if axis in axes:
                count = self.shape[axis]
                # Keep the links between blocks. With an odd count, the last block is one node.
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


@cached_constant(maxsize=64)
def _link_ends(
    shape: tuple[int, ...], dtype: torch.dtype, device: torch.device
) -> tuple[Tensor, Tensor]:
    """Return the flat indices of the 2 dim + 1 values that each node reads, and which are links.

    A node reads the next node along each axis, then the previous one along each axis, and then
    itself, for its link to ground. The second tensor, (2 dim + 1, 1), is 0 for that last entry and
    1 for the others.
    """
    dim = len(shape)
    linked = [beside(dim, axis, end) for end in (1, 0) for axis in range(dim)]
    # Every axis wraps round. Where it is not periodic, that link has no conductance.
    nodes = neighbour_indices(shape, [True] * dim, [*linked, (1,) * dim], device)
    is_link = torch.arange(len(nodes), device=device) < len(linked)
    return nodes.flatten(), is_link.to(dtype)[:, None]


def apparent_spacing(conductances: Sequence[Any]) -> tuple[float, ...]:
    """Return the spacing, up to a factor, at which an isotropic material would have these links.

    Multigrid halves only the axes on which this spacing is finest, which is semi-coarsening
    (Trottenberg, Oosterlee and Schueller, Multigrid, 2001, section 5.1).
    """
    return tuple((float(g.sum()) or 1e-300) ** -0.5 for g in conductances)


def block_sums(values: Tensor, dims: Sequence[int]) -> Tensor:
    """Return the sums over pairs of nodes along each of `dims`, which count from the end."""
    sums, copies = _block_maps(dims, values.shape)
    return apply_linear(sums, copies, values)


def block_copies(coarse: Tensor, dims: Sequence[int], shape: Sequence[int]) -> Tensor:
    """Return each block's value at its nodes, on a grid of `shape`: `block_sums`, transposed."""
    sums, copies = _block_maps(dims, shape)
    return apply_linear(copies, sums, coarse)


def _block_maps(dims: Sequence[int], shape: Sequence[int]) -> tuple[LinearMap, LinearMap]:
    return partial(_sums, dims), partial(_copies, dims, shape)


# On an accelerator, `_sums` and `_copies` treat all axes in one kernel. They go axis by axis on a
# CPU, where that is quicker, and in an export, since ONNX has no sum pooling.
def _sums(dims: Sequence[int], values: Tensor) -> Tensor:
    if values.is_cpu or torch.jit.is_tracing():
        for dim in dims:
            values = torch.add(*split(values, dim))
        return values
    block = [2 if dim in dims else 1 for dim in (-3, -2, -1)]
    sums = functional.avg_pool3d(values.flatten(0, -4), block, ceil_mode=True, divisor_override=1)
    return sums.unflatten(0, values.shape[:-3])


def _copies(dims: Sequence[int], shape: Sequence[int], coarse: Tensor) -> Tensor:
    if coarse.is_cpu or torch.jit.is_tracing():
        for dim in reversed(dims):
            pairs = torch.stack([coarse, coarse], dim)
            coarse = pairs.flatten(dim - 1, dim).narrow(dim, 0, shape[dim])
        return coarse
    block = [2.0 if dim in dims else 1.0 for dim in (-3, -2, -1)]
    copies = functional.interpolate(coarse.flatten(0, -4)[None], scale_factor=block)[0]
    for dim in dims:
        copies = copies.narrow(dim, 0, shape[dim])
    return copies.unflatten(0, coarse.shape[:-3])
