"""Operator-dependent interpolation P, one axis at a time, and Galerkin's coarse operators P' A P.

Even nodes are kept, and an odd node takes from its two neighbours in proportion to how strongly it
is coupled to each side. The coarse operator is again a `Stencil`. Here `dim` is a tensor's
dimension, counted from the end, and `axis` is a grid's.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from dcrm._grid.grid import pad_axis, split
from dcrm._grid.stencil import Stencil, neighbourhoods

_COARSEST = 3
# A level of no more nodes is visited once, as a second visit would cost calls and gain nothing,
# unless the whole grid is so small that it is among the first.
_SMALL, _FIRST = 100, 2
# Stretched cells are halved along one axis, and second visits to so many such levels are afforded.
_STRETCHED = 3
#: For each level: the axes to halve, and whether a cycle visits the next level twice.
Visits = list[tuple[tuple[int, ...], bool]]


def finest_axes(shape: Sequence[int], spacing: Sequence[float]) -> tuple[int, ...]:
    """The axes to halve next: all where cells are near square, else the finer alone."""
    finest = min(h for h, count in zip(spacing, shape, strict=True) if count > 1)
    return tuple(axis for axis, h in enumerate(spacing) if shape[axis] > 1 and h < 2**0.5 * finest)


def coarsening_plan(
    shape: Sequence[int],
    periodic: Sequence[bool],
    spacing: Sequence[float],
    components: int,
    coarsest: int = _COARSEST,
) -> list[tuple[int, ...]]:
    """The axes to halve on each level, down to one that is at most `coarsest` nodes wide."""
    shape, spacing = [int(n) for n in shape], list(spacing)
    plan: list[tuple[int, ...]] = []
    while max(shape) > (coarsest if plan else _COARSEST):
        plan.append(finest_axes(shape, spacing))
        for axis in plan[-1]:
            shape[axis] += _extends(shape[axis], periodic[axis], components)
            shape[axis] = (shape[axis] + (not periodic[axis])) // 2
            spacing[axis] *= 2
    return plan


def block_plan(shape: Sequence[int], spacing: Sequence[float]) -> Visits:
    """For aggregation by blocks, down to one node."""
    plan: Visits = []
    stretched = 0
    while math.prod(shape) > 1:
        axes = finest_axes(shape, spacing)
        shape = [(n + 1) // 2 if axis in axes else n for axis, n in enumerate(shape)]
        spacing = [2 * h if axis in axes else h for axis, h in enumerate(spacing)]
        stretched += len(axes) == 1
        affordable = len(axes) > 1 or stretched <= _STRETCHED
        worthwhile = math.prod(shape) > (_SMALL if len(plan) >= _FIRST else 1)
        plan.append((axes, affordable and worthwhile))
    return plan


def own_weights(weights: Tensor, offsets: int) -> Tensor:
    """The couplings of each component to itself, (*offsets, N, components, *grid)."""
    rows = weights.unbind(offsets + 1)
    diagonals = [row.select(offsets + 1, c) for c, row in enumerate(rows)]
    return (
        diagonals[0].unsqueeze(offsets + 1)
        if len(diagonals) == 1
        else torch.stack(diagonals, offsets + 1)
    )


def _shift(values: Tensor, dim: int, step: int, periodic: bool) -> Tensor:
    """result[i] = values[i + step]."""
    return values.roll(-step, dim) if periodic else pad_axis(values, dim, -step, step)


@dataclass(frozen=True)
class Halving:
    """Odd node 2 i + 1 is `low[i]` times coarse node i plus `high[i]` times coarse node i + 1."""

    dim: int
    count: int
    periodic: bool
    low: Tensor
    high: Tensor

    def restrict(self, residual: Tensor) -> Tensor:
        even, odd = split(residual, self.dim)
        carried = _shift(self.high * odd, self.dim, -1, self.periodic)
        return torch.addcmul(even + carried, self.low, odd)

    def prolong(self, coarse: Tensor) -> Tensor:
        dim = self.dim
        odd = torch.addcmul(self.low * coarse, self.high, _shift(coarse, dim, 1, self.periodic))
        return torch.stack([coarse, odd], dim).flatten(dim - 1, dim).narrow(dim, 0, self.count)


def _interpolation(odd: Tensor, offsets: int, rotations: bool, blend: float) -> Tensor:
    """Return the shares that the odd nodes take from the low and the high side, (2, N, ...).

    `odd` holds those nodes' stencils, whose first offset is along the axis that is halved.
    """
    couplings = own_weights(odd, offsets)
    diagonal = couplings[(1,) * offsets]
    collapsed = couplings.sum(tuple(range(1, offsets)))
    leak = collapsed.sum(0).clamp(min=0)
    pulls = (-collapsed[::2]).clamp(min=0)
    held = pulls.sum(0) + leak
    # A strip between two holes is coupled to neither side. It takes half from each, so that the
    # coarse grid can still move it.
    whole = torch.maximum(held, 1e-3 * diagonal)
    shares = pulls.add(whole - held, alpha=0.5) * (whole + 1e-30).reciprocal()
    if not rotations:
        return shares
    # Rotations cost a displacement field no energy, and only equal weights reproduce them. So
    # those hold beside a hole too, and give way only beside a support.
    free, equal = leak < 0.02 * diagonal, shares.mean(0)
    # At high contrast a share of the operator's own weights, `blend`, gains more than it spoils.
    return torch.where(free, equal.lerp(shares, blend) if blend else equal, shares)


def halve(operator: Stencil, axis: int, blend: float) -> tuple[Halving, Stencil]:
    """Return the interpolation P along one axis, and the coarse operator P' A P."""
    offsets, count, wraps = operator.dim, operator.shape[axis], operator.periodic[axis]
    dim = axis - offsets
    even, odd = split(operator.weights.movedim(axis, 0), dim)
    shares = _interpolation(odd, offsets, operator.components > 1 and count > 2, blend)
    low, high = shares.unbind()

    # The shares of the odd nodes that a stencil reaches, behind and ahead of each coarse node. Like
    # `odd_rows` and `carried`, each is a pair: for the odd node's low and its high coarse node.
    reached = neighbourhoods(shares, operator.periodic).movedim((axis, offsets), (0, 1))
    shares_behind, shares_ahead, _ = reached.unsqueeze(offsets + 2).unbind()
    # The odd rows of A P. P' then shares each out between its two coarse rows.
    odd_rows = torch.addcmul(odd[::2], odd[1], shares_ahead)
    carried = _shift(high.unsqueeze(2) * odd_rows, dim, -1, wraps)
    back = torch.addcmul(carried[0], even[0], shares_behind[0])
    middle = torch.addcmul(even[1] + carried[1], low.unsqueeze(2), odd_rows[0])
    middle = middle.addcmul_(even[0], shares_behind[1]).addcmul_(even[2], shares_ahead[0])
    ahead = torch.addcmul(low.unsqueeze(2) * odd_rows[1], even[2], shares_ahead[1])

    if count == 2:  # one node is left, so its neighbours are itself or nothing
        middle = middle + back + ahead if wraps else middle
        back = ahead = torch.zeros_like(middle)
    coarse = Stencil(torch.stack([back, middle, ahead]).movedim(0, axis), operator.periodic)
    return Halving(dim, count, wraps, low, high), coarse


@dataclass(frozen=True)
class Merging:
    """Ties the last node of a periodic axis to the first, so that an odd count becomes even."""

    dim: int

    def restrict(self, residual: Tensor) -> Tensor:
        count = residual.shape[self.dim]
        kept, last = residual.split([count - 1, 1], self.dim)
        return kept + pad_axis(last, self.dim, 0, count - 2)

    def prolong(self, coarse: Tensor) -> Tensor:
        return torch.cat([coarse, coarse.narrow(self.dim, 0, 1)], self.dim)


def merge(operator: Stencil, axis: int) -> tuple[Merging, Stencil]:
    dim, weights = axis - operator.dim, operator.weights.movedim(axis, 0)
    first, rest, last = weights.split([1, weights.shape[dim] - 2, 1], dim)
    tied = torch.stack([last[0], first[0] + first[1] + last[1] + last[2], first[2]])
    return Merging(dim), Stencil(torch.cat([tied, rest], dim).movedim(0, axis), operator.periodic)


@dataclass(frozen=True)
class Extending:
    """Adds a node past the end of an axis, so that the last real one has two coarse neighbours."""

    dim: int

    def restrict(self, residual: Tensor) -> Tensor:
        return pad_axis(residual, self.dim, 0, 1)

    def prolong(self, coarse: Tensor) -> Tensor:
        return coarse.narrow(self.dim, 0, coarse.shape[self.dim] - 1)


Transfer = Halving | Merging | Extending


@dataclass(frozen=True)
class Transfers:
    """The interpolation between two levels, as steps along one axis each, from the finer level."""

    steps: list[Transfer]

    def restrict(self, residual: Tensor) -> Tensor:
        for step in self.steps:
            residual = step.restrict(residual)
        return residual

    def prolong(self, coarse: Tensor) -> Tensor:
        for step in reversed(self.steps):
            coarse = step.prolong(coarse)
        return coarse


def _extends(count: int, periodic: bool, components: int) -> bool:
    """A scalar is extrapolated well enough by a constant; a rotation is not."""
    return bool(components > 1 and not periodic and count > 2 and count % 2 == 0)


def coarsen(
    operator: Stencil, axes: tuple[int, ...], blend: float = 0
) -> tuple[list[Transfer], Stencil]:
    transfers: list[Transfer] = []
    for axis in axes:
        count, periodic, dim = operator.shape[axis], operator.periodic[axis], axis - operator.dim
        if periodic and count % 2:
            merging, operator = merge(operator, axis)
            transfers.append(merging)
        elif _extends(count, periodic, operator.components):
            transfers.append(Extending(dim))
            operator = Stencil(pad_axis(operator.weights, dim, 0, 1), operator.periodic)
        halving, operator = halve(operator, axis, blend)
        transfers.append(halving)
    return transfers, operator
