"""The differentiable multigrid cycle of `BlockMultigrid` and `SolidMultigrid`, in torch.

Fields are (..., N, components, *grid). Any leading axes hold further right-hand sides.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from dcrm._support.linear_maps import LinearMap

# The dense matrices of one forward pass may have this many entries in all. A kernel on so few
# values takes a GPU about as long to launch as to run.
_DENSE_ENTRIES = 2**19


@dataclass(frozen=True)
class CycleLevel:
    """What a cycle does on one grid.

    Attributes:
        defect: Returns `load - A error`, given the load and the error.
        before: For each Jacobi sweep before the coarse correction, its weight over the diagonal.
        after: The same, for the sweeps after the correction.
        transfers: The restriction to the next grid and the prolongation from it, if there is one.
        twice: Whether the grid is visited a second time, for the residual of the first visit.
        factor: What the sum of two visits is multiplied by, if anything.
    """

    defect: Callable[[Tensor, Tensor], Tensor]
    before: Sequence[Tensor]
    after: Sequence[Tensor]
    transfers: tuple[LinearMap, LinearMap] | None = None
    twice: bool = False
    factor: Tensor | None = None


def w_cycle(levels: Sequence[CycleLevel], load: Tensor, below: Tensor | None = None) -> Tensor:
    """Return one cycle's approximate solution of A u = load, on the first of `levels`.

    `below` is the `cycle_matrix` of any coarser levels that `levels` leaves out.
    """
    if not levels:
        assert below is not None
        values = load.flatten(1).T.unsqueeze(-1)
        return (below.flatten(2) * values).sum(0).reshape(-1, *load.shape[1:])
    level = levels[0]
    error = _visit(levels, load, below)
    if level.twice:
        error = error + _visit(levels, level.defect(load, error), below)
        error = error if level.factor is None else level.factor * error
    return error


def _visit(levels: Sequence[CycleLevel], load: Tensor, below: Tensor | None) -> Tensor:
    level = levels[0]

    def smoothed(error: Tensor, weights: Sequence[Tensor]) -> Tensor:
        for weight in weights:
            error = error + weight * level.defect(load, error)
        return error

    error = smoothed(level.before[0] * load, level.before[1:])
    if level.transfers is not None:
        restrict, prolong = level.transfers
        error = error + prolong(w_cycle(levels[1:], restrict(level.defect(load, error)), below))
    return smoothed(error, level.after)


def first_dense_level(fields: Sequence[Tensor], matrices: int) -> int:
    """Return the depth from which a cycle is cheaper as a `cycle_matrix`, or the number of levels.

    `fields` has a tensor of each level's shape, and `matrices` is how many would be needed. Only
    an accelerator gains: it saves the launches of many tiny kernels, at the cost of arithmetic.
    """
    if fields[0].is_cpu or torch.jit.is_tracing():
        return len(fields)
    return sum(matrices * math.prod(each.shape[1:]) ** 2 > _DENSE_ENTRIES for each in fields)


def cycle_matrix(levels: Sequence[CycleLevel], field_axes: int) -> Tensor:
    """Return the cycle's response to each unit load, (loads, ..., N, components, *grid).

    A field of one sample has `field_axes` axes. The levels' weights may have more axes before N,
    which give a matrix for each of their entries.
    """
    weight = levels[0].before[0]
    shape = weight.shape[-field_axes:]
    loads = torch.eye(math.prod(shape), dtype=weight.dtype, device=weight.device)
    return w_cycle(levels, loads.reshape(-1, *[1] * (weight.ndim - field_axes), *shape))
