"""Choosing, and keeping, the exact inverse of an operator that all samples of a batch share."""

from collections.abc import Sequence

import numpy as np
from torch import Tensor

from dcrm._core.problem import Problem
from dcrm._core.stencil import Stencil
from dcrm._intake.arrays import OPERATOR_FIELDS
from dcrm._solvers.direct import Inverse, sparse_inverse
from dcrm._solvers.iterative import iterative_inverse
from dcrm._solvers.operators import LinkOperator, Operator, StencilOperator, edge_links
from dcrm._solvers.plane_elasticity import PlaneElasticity
from dcrm._solvers.transform import transform_inverse
from dcrm.physics._linear import LinearSystem, discretise_linear
from dcrm.physics._poisson import Conduction
from dcrm.physics._system import System


def solved_for(system: System) -> Tensor:
    """The first sample's unknowns, less one of each component whose level is free."""
    unknown = system.problem.unknown[0].clone()
    if system.physics.shift_invariant:
        for component in system.problem.unanchored[0].flatten().nonzero().flatten():
            unknown[component].view(-1)[unknown[component].flatten().byte().argmax()] = False
    return unknown


def operator_of(system: LinearSystem, sample: int = 0, unknown: Tensor | None = None) -> Operator:
    """One sample's, on `unknown` or else on all the values that are not fixed."""
    problem, grid = system.problem, system.grid

    def own(values: Tensor) -> np.ndarray:
        return values[sample % len(values)].numpy()

    free = np.ascontiguousarray(own(problem.unknown) if unknown is None else unknown.numpy())
    if isinstance(system, Conduction):
        mask = own(problem.fields["mask"])[0] if "mask" in problem.fields else None
        a, by_cell = own(problem.fields["coefficient"])[0], "coefficient" in problem.by_cell
        return LinkOperator(
            edge_links(grid, a, mask, by_cell=by_cell), free, grid.periodic, grid.spacing
        )
    if len(problem) > 1:
        system = discretise_linear(system.physics, problem[sample : sample + 1])
    if grid.dim == 2:
        return PlaneElasticity(system, free)
    return StencilOperator(system.operator, free, grid.spacing, differences=True)


def exact_inverse(stencil: Stencil, unknown: Tensor, spacing: Sequence[float]) -> Inverse:
    """The factors of a volume's operator would not fit, so that is iterated on."""
    if stencil.dim == 2:
        return sparse_inverse(stencil.matrix(unknown), unknown)
    return iterative_inverse(StencilOperator(stencil, unknown.numpy(), spacing))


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
                inverse = (
                    sparse_inverse(system.operator.matrix(unknown), unknown)
                    if system.grid.dim == 2
                    else iterative_inverse(operator_of(system, unknown=unknown))
                )
            self._last = system.problem, inverse
        return self._last[1]


def _same_operator(one: Problem, other: Problem) -> bool:
    return (
        (one.grid, one.by_cell) == (other.grid, other.by_cell)
        and one.fields.keys() == other.fields.keys()
        and all(one.fields[k].equal(other.fields[k]) for k in OPERATOR_FIELDS if k in one.fields)
    )
