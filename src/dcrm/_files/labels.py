"""Checking that a file's labels solve the equation that it is read as stating."""

from collections.abc import Iterator

import torch
from torch import Tensor

from dcrm._files.conversions import cells_to_nodes
from dcrm._files.options import option
from dcrm._grid.intake.arrays import build_problem
from dcrm._grid.problem import Problem
from dcrm._solvers.driver import Driver
from dcrm._support.errors import InputError
from dcrm.physics import Physics

_SAMPLES = 3
# Another discretisation of the same problem is commonly up to 1% away.
_TOLERANCE = 0.02


def _mismatch(problem: Problem, u: Tensor, labels: Tensor) -> float:
    """Relative L2 with the boundary's level taken out, which would otherwise hide everything."""
    u, labels = (field - problem.unanchored * problem.mean(field) for field in (u, labels))
    size = ((labels - problem.level()) * problem.active).norm()
    return float(
        ((u - labels) * problem.active).norm() / size.clamp(min=1e-12 * labels.norm() + 1e-300)
    )


def check_labels(physics: Physics, problem: Problem, known_cause: str = "") -> str | None:
    """Return how far the first few labels are from the equation's solution, or None if they fit.

    If another reading of the file would make them fit, this one is refused.
    """
    problem = problem[:_SAMPLES]
    solver = Driver(physics)
    u = solver.labels(problem)
    mismatch = _mismatch(problem, u, problem.labels)
    if known_cause:
        return f"The labels are {mismatch:.1%} from the stated equation's solution. {known_cause}"
    if mismatch <= _TOLERANCE:
        return None
    found = f"The labels do not satisfy the stated equation ({mismatch:.0%} off)."
    for left, cause in _causes(solver, problem, u):
        if left < min(2 * _TOLERANCE, mismatch / 3):
            raise InputError(
                f"{found} The likely cause: {cause}. To read it as it is, give --no-check-labels "
                "(in training, case.read.check_labels=false)."
            )
    return (
        f"{found} No single cause explains it. Check the source's sign, the axis order (x, y), the "
        "domain size, the coefficient's values and the boundary types, and for cell-centred values."
    )


def _transposed(values: Tensor) -> Tensor:
    return values.permute(0, 1, *range(values.ndim - 1, 1, -1))


def _causes(solver: Driver, problem: Problem, u: Tensor) -> Iterator[tuple[float, str]]:
    """Other readings of the file, each with the mismatch that it would leave."""
    labels, grid = problem.labels, problem.grid
    square = grid.shape == grid.shape[::-1]
    if square:
        yield (
            _mismatch(problem, u, _transposed(labels)),
            "the labels' axes are transposed against the inputs'",
        )

    if "source" in problem.fields:
        source = problem.fields["source"]
        unforced = solver.labels(problem.with_fields(source=torch.zeros_like(source)))
        forced = u - unforced
        advice = (
            f"the source's sign, as dcrm solves -div(a grad u) = f; use {option('negate_source')}"
        )
        yield _mismatch(problem, unforced - forced, labels), advice
        if square:
            flipped = {name: _transposed(problem.fields[name]) for name in solver.physics.inputs}
            advice = "the inputs' axes are transposed against the labels' and the boundary's"
            yield _mismatch(problem, solver.labels(problem.with_fields(**flipped)), labels), advice

    if (
        problem.fields.keys() <= {*solver.physics.inputs, "boundary", "boundary_type"}
        and not problem.by_cell
        and not any(grid.periodic)
        and problem.dirichlet.equal(grid.edge().expand_as(problem.dirichlet))
    ):
        names = [*solver.physics.inputs, "boundary"]
        arrays = {k: cells_to_nodes(k, problem.fields[k].numpy(), grid.periodic) for k in names}
        nodal = build_problem(solver.physics, arrays | {"size": grid.size})
        centres = nodal.grid.centres(solver.labels(nodal))
        yield (
            _mismatch(problem, centres, labels),
            f"values are cell-centred; use {option('cell_centred')}",
        )

    if "source" in problem.fields:
        factor = float(((labels - unforced) * forced).sum() / forced.square().sum())
        if factor > 0:
            lengths = " ".join(f"{length * factor**0.5:.3g}" for length in grid.size)
            advice = (
                f"the domain size, or the units; the source acts {factor:.3g} times as strongly, "
                f"which {option('size', lengths)} would explain"
            )
            yield _mismatch(problem, unforced + factor * forced, labels), advice

    held = problem.with_fields(boundary=torch.where(problem.dirichlet, labels, problem.boundary))
    advice = (
        f"the boundary values differ from the labels'; use {option('keys', 'boundary=solution')}"
    )
    yield _mismatch(held, solver.labels(held), labels), advice
