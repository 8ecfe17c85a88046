"""The differentiable multigrid cycles of the networks, in torch.

`visit` is the step that every cycle takes on a level: smooth, correct from the next coarser level,
and smooth again. `w_cycle` repeats it down a list of levels. Fields are (..., N, components,
*grid), where any leading axes hold further right-hand sides.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

from torch import Tensor

from dcrm._support.launches import is_cheaper_dense
from dcrm._support.linear_maps import LinearMap


@dataclass(frozen=True)
class CycleLevel:
    """What a cycle does on one grid.

    Attributes:
        defect: Returns `load - A error`, given the load and the error.
        before: For each Jacobi sweep before the coarse correction, the field that multiplies the
            defect: the relaxation factor divided by the diagonal.
        after: The same, for the sweeps after the correction.
        transfers: The restriction to the next grid and the prolongation from it, if there is one.
        twice: Whether `w_cycle` visits the grid a second time, for the residual of the first visit.
        factor: What the sum of two visits is multiplied by, if anything.
    """

    defect: Callable[[Tensor, Tensor], Tensor]
    before: Sequence[Tensor]
    after: Sequence[Tensor]
    transfers: tuple[LinearMap, LinearMap] | None = None
    twice: bool = False
    factor: Tensor | None = None


def w_cycle(levels: Sequence[CycleLevel], load: Tensor, below: LinearMap | None = None) -> Tensor:
    """Return one cycle's approximate solution of A u = load, on the first of `levels`.

    If `levels` stops short of the coarsest grid, `below` must be the cycle on the remaining ones.
    """
    if not levels:
        assert below is not None
        return below(load)
    level, coarse_cycle = levels[0], partial(w_cycle, levels[1:], below=below)
    error = visit(level, coarse_cycle, load)
    if level.twice:
        error = error + visit(level, coarse_cycle, level.defect(load, error))
        error = error if level.factor is None else level.factor * error
    return error


def descend(level: CycleLevel, load: Tensor) -> tuple[Tensor, Tensor]:
    """Return the error after the first sweeps, and its defect restricted to the next grid."""
    assert level.transfers is not None
    restrict, _ = level.transfers
    error = _smoothed_from_zero(level, load, level.before)
    return error, restrict(level.defect(load, error))


def ascend(level: CycleLevel, load: Tensor, error: Tensor, correction: Tensor) -> Tensor:
    """Add the next grid's correction to the error, and return it after the last sweeps."""
    assert level.transfers is not None
    _, prolong = level.transfers
    return _smoothed(level, load, error + prolong(correction), level.after)


def visit(
    level: CycleLevel,
    coarse_cycle: LinearMap,
    load: Tensor,
    down: Callable[[CycleLevel, Tensor], tuple[Tensor, Tensor]] = descend,
    up: Callable[[CycleLevel, Tensor, Tensor, Tensor], Tensor] = ascend,
) -> Tensor:
    """Return the approximate solution of A u = load from one visit to a level.

    `coarse_cycle` approximates the solution on the next grid. A level with no transfers is only
    smoothed. `down` and `up` let a caller pass compiled versions of `descend` and `ascend`.
    """
    if level.transfers is None:
        return _smoothed_from_zero(level, load, [*level.before, *level.after])
    error, coarse_load = down(level, load)
    return up(level, load, error, coarse_cycle(coarse_load))


def _smoothed(level: CycleLevel, load: Tensor, error: Tensor, sweeps: Sequence[Tensor]) -> Tensor:
    for weight in sweeps:
        error = error + weight * level.defect(load, error)
    return error


def _smoothed_from_zero(level: CycleLevel, load: Tensor, sweeps: Sequence[Tensor]) -> Tensor:
    """Return `_smoothed` for an error of zero, whose defect is the load and need not be found."""
    return _smoothed(level, load, sweeps[0] * load, sweeps[1:])


def first_dense_level(fields: Sequence[Tensor], matrices: int) -> int:
    """Return the depth from which a W-cycle is cheaper as a dense matrix, or the number of levels.

    `fields` has a tensor of each level's shape, from the finest. `matrices` is how many matrices
    the forward pass would need.
    """
    for depth, field in enumerate(fields):
        if is_cheaper_dense(matrices * math.prod(field.shape[1:]) ** 2, field.device):
            return depth
    return len(fields)
