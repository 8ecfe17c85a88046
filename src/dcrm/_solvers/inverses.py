"""Choosing, and keeping, the exact inverse of an operator that all samples of a batch share."""

from collections.abc import Sequence

from torch import Tensor

from dcrm._core.links import Links
from dcrm._core.problem import Problem
from dcrm._core.stencil import Stencil
from dcrm._intake.arrays import OPERATOR_FIELDS
from dcrm._solvers.direct import Inverse, sparse_inverse
from dcrm._solvers.iterative import iterative_inverse
from dcrm._solvers.transform import transform_inverse
from dcrm.physics._linear import LinearSystem
from dcrm.physics._poisson import Conduction
from dcrm.physics._system import System


def solved_for(system: System) -> Tensor:
    """The first sample's unknowns, less one of each component whose level is free."""
    unknown = system.problem.unknown[0].clone()
    if system.physics.shift_invariant:
        for component in system.problem.unanchored[0].flatten().nonzero().flatten():
            unknown[component].view(-1)[unknown[component].flatten().byte().argmax()] = False
    return unknown


def exact_inverse(operator: Stencil | Links, unknown: Tensor, spacing: Sequence[float]) -> Inverse:
    """For an operator restricted to `unknown`. The factors of a volume's would not fit."""
    if operator.dim == 2:
        return sparse_inverse(operator.matrix(unknown), unknown)
    return iterative_inverse(operator, spacing)


class InverseCache:
    """Keeps the last inverse, so that batch after batch with one operator costs one set-up."""

    def __init__(self) -> None:
        self._last: tuple[Problem, Inverse] | None = None

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return InverseCache, ()  # factors cannot be sent to another process

    def __call__(self, system: LinearSystem) -> Inverse:
        if self._last is None or not _same_operator(self._last[0], system.problem):
            self._last = None  # free the old factors first
            inverse = transform_inverse(system.problem) if isinstance(system, Conduction) else None
            if inverse is None:
                unknown = solved_for(system)
                operator = system.restricted_to(unknown[None])
                inverse = exact_inverse(operator, unknown, system.grid.spacing)
            self._last = system.problem, inverse
        return self._last[1]


def _same_operator(one: Problem, other: Problem) -> bool:
    return (
        (one.grid, one.by_cell) == (other.grid, other.by_cell)
        and one.fields.keys() == other.fields.keys()
        and all(one.fields[k].equal(other.fields[k]) for k in OPERATOR_FIELDS if k in one.fields)
    )
