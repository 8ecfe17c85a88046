"""Grid transfers that follow the operator, one axis at a time, and the coarse operators P' A P.

Even nodes are kept, and an odd node takes from its two neighbours in proportion to how strongly it
is coupled to each side. The coarse operator again couples each node to eight neighbours.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from dcrm._core.grid import Grid, pad_axis
from dcrm._core.stencil import Stencil

_COARSEST = 3


def coarsening_plan(grid: Grid, components: int) -> list[tuple[int, ...]]:
    """The axes to halve on each level: both where cells are near square, else the finer alone."""
    shape, spacing = list(grid.shape), list(grid.spacing)
    plan = []
    while max(shape) > _COARSEST:
        finest = min(h for h, count in zip(spacing, shape, strict=True) if count > 1)
        axes = tuple(axis for axis in (0, 1) if shape[axis] > 1 and spacing[axis] < 2**0.5 * finest)
        for axis in axes:
            shape[axis] += _extends(shape[axis], grid.periodic[axis], components)
            shape[axis] = (shape[axis] + (not grid.periodic[axis])) // 2
            spacing[axis] *= 2
        plan.append(axes)
    return plan


def own_weights(weights: Tensor) -> Tensor:
    """The couplings of each component to itself, (3, 3, N, components, nx, ny)."""
    if weights.shape[3] == 1:
        return weights[:, :, :, 0]
    return torch.stack([weights[:, :, :, c, c] for c in range(weights.shape[3])], 3)


def _shift(values: Tensor, axis: int, step: int, periodic: bool) -> Tensor:
    """result[i] = values[i + step]."""
    if periodic:
        return values.roll(-step, axis - 2)
    return pad_axis(values, axis, -step, step)


def _split(values: Tensor, axis: int) -> tuple[Tensor, Tensor]:
    """Even and odd nodes, as many of one as of the other."""
    even, odd = (values[..., k::2] if axis else values[..., k::2, :] for k in (0, 1))
    return even, pad_axis(odd, axis, 0, 1) if values.shape[axis - 2] % 2 else odd


def _along(weights: Tensor, axis: int) -> Tensor:
    """Put the offset along `axis` first, or back."""
    return weights.transpose(0, 1) if axis else weights


@dataclass(frozen=True)
class Halving:
    """Odd node 2 i + 1 is `low[i]` times coarse node i plus `high[i]` times coarse node i + 1."""

    axis: int
    count: int
    periodic: bool
    low: Tensor
    high: Tensor

    def restrict(self, residual: Tensor) -> Tensor:
        even, odd = _split(residual, self.axis)
        carried = _shift(self.high * odd, self.axis, -1, self.periodic)
        return torch.addcmul(even + carried, self.low, odd)

    def prolong(self, coarse: Tensor) -> Tensor:
        dim = self.axis - 2
        odd = torch.addcmul(
            self.low * coarse, self.high, _shift(coarse, self.axis, 1, self.periodic)
        )
        return torch.stack([coarse, odd], dim).flatten(dim - 1, dim).narrow(dim, 0, self.count)


def halve(operator: Stencil, axis: int) -> tuple[Halving, Stencil]:
    wraps, wraps_across = operator.periodic[axis], operator.periodic[1 - axis]
    even, odd = _split(_along(operator.weights, axis), axis)

    own = own_weights(odd)
    before, centre, after = own.sum(1)
    leak = (before + centre + after).clamp(min=0)
    before, after = (-before).clamp(min=0), (-after).clamp(min=0)
    # A strip between two holes is coupled to neither side. It takes half from each, so that the
    # coarse grid can still move it.
    spare = (1e-3 * own[1, 1] - before - after - leak).clamp(min=0) / 2
    scale = 1 / (before + after + leak + 2 * spare + 1e-30)
    low, high = (before + spare) * scale, (after + spare) * scale
    count = operator.weights.shape[axis - 2]
    if own.shape[3] > 1 and count > 2:
        # Rotations cost a displacement field no energy, and only equal weights reproduce them. So
        # those hold beside a hole too, and give way only beside a support.
        free = leak < 0.02 * own[1, 1]
        low, high = (torch.where(free, (low + high) / 2, weight) for weight in (low, high))

    def as_columns(weight: Tensor) -> Tensor:
        shifted = [_shift(weight, 1 - axis, step, wraps_across) for step in (-1, 1)]
        return torch.stack([shifted[0], weight, shifted[1]]).unsqueeze(2)

    def previous(values: Tensor) -> Tensor:
        return _shift(values, axis, -1, wraps)

    low_row, high_row = low.unsqueeze(2), high.unsqueeze(2)
    low_column, high_column = as_columns(low), as_columns(high)
    to_low = torch.addcmul(odd[0], odd[1], low_column)
    to_high = torch.addcmul(odd[2], odd[1], high_column)
    back = torch.addcmul(previous(high_row * to_low), even[0], previous(low_column))
    middle = torch.addcmul(even[1] + previous(high_row * to_high), low_row, to_low)
    middle = middle.addcmul_(even[0], previous(high_column)).addcmul_(even[2], low_column)
    ahead = torch.addcmul(low_row * to_high, even[2], high_column)

    if count == 2:  # one node is left, so its neighbours are itself or nothing
        middle = middle + back + ahead if wraps else middle
        back = ahead = torch.zeros_like(middle)
    coarse = Stencil(_along(torch.stack([back, middle, ahead]), axis), operator.periodic)
    return Halving(axis, count, wraps, low, high), coarse


@dataclass(frozen=True)
class Merging:
    """Ties the last node of a periodic axis to the first, so that an odd count becomes even."""

    axis: int

    def restrict(self, residual: Tensor) -> Tensor:
        dim, count = self.axis - 2, residual.shape[self.axis - 2]
        kept, last = residual.split([count - 1, 1], dim)
        return kept + pad_axis(last, self.axis, 0, count - 2)

    def prolong(self, coarse: Tensor) -> Tensor:
        return torch.cat([coarse, coarse.narrow(self.axis - 2, 0, 1)], self.axis - 2)


def merge(operator: Stencil, axis: int) -> tuple[Merging, Stencil]:
    dim, weights = axis - 2, _along(operator.weights, axis)
    first, rest, last = weights.split([1, weights.shape[dim] - 2, 1], dim)
    tied = torch.stack([last[0], first[0] + first[1] + last[1] + last[2], first[2]])
    return Merging(axis), Stencil(_along(torch.cat([tied, rest], dim), axis), operator.periodic)


@dataclass(frozen=True)
class Extending:
    """Adds a node past the end of an axis, so that the last real one has two coarse neighbours."""

    axis: int

    def restrict(self, residual: Tensor) -> Tensor:
        return pad_axis(residual, self.axis, 0, 1)

    def prolong(self, coarse: Tensor) -> Tensor:
        return coarse.narrow(self.axis - 2, 0, coarse.shape[self.axis - 2] - 1)


Transfer = Halving | Merging | Extending


def _extends(count: int, periodic: bool, components: int) -> bool:
    """A scalar is extrapolated well enough by a constant; a rotation is not."""
    return components > 1 and not periodic and count > 2 and count % 2 == 0


def coarsen(operator: Stencil, axes: tuple[int, ...]) -> tuple[list[Transfer], Stencil]:
    transfers: list[Transfer] = []
    for axis in axes:
        count, periodic = operator.weights.shape[axis - 2], operator.periodic[axis]
        if periodic and count % 2:
            merging, operator = merge(operator, axis)
            transfers.append(merging)
        elif _extends(count, periodic, operator.weights.shape[3]):
            transfers.append(Extending(axis))
            operator = Stencil(pad_axis(operator.weights, axis, 0, 1), operator.periodic)
        halving, operator = halve(operator, axis)
        transfers.append(halving)
    return transfers, operator
