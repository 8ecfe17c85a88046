"""Exact inverses of an operator that all samples of a batch share."""

from collections.abc import Callable

import torch
from scipy import sparse
from scipy.sparse.linalg import SuperLU, splu
from torch import Tensor

from dcrm._core.problem import Problem
from dcrm._solvers.transform import transform_inverse
from dcrm.physics._linear import LinearSystem
from dcrm.physics._poisson import FivePoint
from dcrm.physics._system import System

OPERATOR_FIELDS = ("coefficient", "boundary_type", "mask")
Inverse = Callable[[Tensor], Tensor]


def factorise(matrix: sparse.csc_array) -> SuperLU:
    """A symmetric ordering and no pivoting: about twice as fast as SuperLU's defaults."""
    options = {"SymmetricMode": True}
    return splu(matrix, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options=options)


def solved_for(system: System) -> Tensor:
    """The first sample's unknowns, less one of each component whose level is free."""
    unknown = system.problem.unknown[0].clone()
    if system.physics.shift_invariant:
        for component in system.problem.unanchored[0].flatten().nonzero().flatten():
            i, j = unknown[component].nonzero()[0]
            unknown[component, i, j] = False
    return unknown


def sparse_inverse(matrix: sparse.csc_array, unknown: Tensor) -> Inverse:
    if not unknown.any():
        return torch.zeros_like
    factors = factorise(matrix)

    def inverse(load: Tensor) -> Tensor:
        u = torch.zeros_like(load)
        u[:, unknown] = torch.from_numpy(factors.solve(load[:, unknown].numpy().T).T)
        return u

    return inverse


class InverseCache:
    """Keeps the last inverse, so that batch after batch with one operator costs one set-up."""

    def __init__(self) -> None:
        self._last: tuple[Problem, Inverse] | None = None

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return InverseCache, ()  # factors cannot be sent to another process

    def __call__(self, system: LinearSystem) -> Inverse:
        if self._last is None or not _same_operator(self._last[0], system.problem):
            self._last = None  # free the old factors first
            inverse = transform_inverse(system.problem) if isinstance(system, FivePoint) else None
            if inverse is None:
                unknown = solved_for(system)
                inverse = sparse_inverse(system.operator.matrix(unknown), unknown)
            self._last = system.problem, inverse
        return self._last[1]


def _same_operator(one: Problem, other: Problem) -> bool:
    return (
        one.grid == other.grid
        and one.fields.keys() == other.fields.keys()
        and all(one.fields[k].equal(other.fields[k]) for k in OPERATOR_FIELDS if k in one.fields)
    )
