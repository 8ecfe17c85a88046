"""Refusing problems that have no solution, or more than one."""

import numpy as np
import torch
from scipy import ndimage, sparse
from torch import Tensor

from dcrm._core.errors import InputError
from dcrm._core.grid import Grid
from dcrm._core.problem import NEUMANN, Problem, total
from dcrm.physics import Physics
from dcrm.physics._system import discretise


def check_posed(physics: Physics, problem: Problem, first: int = 0) -> None:
    modes = physics._null_modes(problem.grid)
    for batch in problem.batches():
        _check_boundary(batch, first)
        if modes is not None:
            if "mask" in batch.fields or len(modes) > physics.components:
                for index, group in enumerate(batch.groups("boundary_type", "mask")):
                    _check_held(group, modes, first + index)
            if batch.unanchored.any():
                _check_balance(physics, batch, first)
        first += len(batch)


def _check_boundary(problem: Problem, first: int) -> None:
    empty = total(problem.cells) == 0
    if empty.any():
        sample = first + int(empty.nonzero()[0, 0])
        raise InputError(f"mask leaves no cell in sample {sample}. It is 1 inside the domain.")
    inside = (problem.fields["boundary_type"] == NEUMANN) & (
        problem.grid.around(problem.cells) == 4
    )
    if inside.any():
        sample, _, i, j = inside.nonzero()[0].tolist()
        raise InputError(
            f"boundary_type is 2 (Neumann) in sample {first + sample} at node ({i}, {j}), which is "
            "not on the domain's boundary (a periodic axis has no ends). Set it to 0 there."
        )


def _pieces(cells: Tensor, grid: Grid) -> list[Tensor]:
    """The sets of cells that hang together by their edges."""
    labels, count = ndimage.label(cells[0, 0].numpy())
    joins = np.eye(count + 1, dtype=bool)
    for axis in np.flatnonzero(grid.periodic):
        low, high = labels.take(0, axis), labels.take(-1, axis)
        joins[low, high] |= (low > 0) & (high > 0)
    _, piece = sparse.csgraph.connected_components(joins, directed=False)
    return [torch.from_numpy(piece[labels] == k).double() for k in np.unique(piece[1:])]


def _check_held(problem: Problem, modes: Tensor, sample: int) -> None:
    pieces = _pieces(problem.cells, problem.grid)
    if len(pieces) == 1 and len(modes) == modes.shape[1]:
        return  # only the level can be free, and the mean fixes that
    for piece in pieces:
        held = modes[:, problem.dirichlet[0] & (problem.grid.around(piece) > 0)]
        if held.shape[1] == 0 or torch.linalg.matrix_rank(held) < len(modes):
            i, j = piece.nonzero()[0].tolist()
            raise InputError(
                f"In sample {sample}, the part of the domain that holds cell ({i}, {j}) is free to "
                "shift or turn as a whole, so the solution is not unique. Give it enough Dirichlet "
                "nodes (boundary_type 1) to hold it."
            )


def _check_balance(physics: Physics, problem: Problem, first: int) -> None:
    """With no Dirichlet node, the loads must cancel, up to the quadrature's second-order error."""
    load = discretise(physics, problem).applied_load()
    tolerance = min(0.05, max(1e-4, 4 / min(problem.grid.cells) ** 2))
    net = total(load)
    unbalanced = problem.unanchored & (net.abs() > tolerance * total(load.abs()))
    if unbalanced.any():
        sample, component = unbalanced.nonzero()[0, :2].tolist()
        raise InputError(
            f"Sample {first + sample} admits no solution: with no Dirichlet node, source and "
            "boundary flux must integrate to zero, and they integrate to "
            f"{float(net.expand_as(unbalanced)[sample, component]):.3g}. Subtract the imbalance "
            "from the source (case.balance=true in the built-in cases), or make an edge Dirichlet."
        )
