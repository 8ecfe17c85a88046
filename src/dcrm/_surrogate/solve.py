"""The reference solver, on the fields that a surrogate takes."""

from typing import Any

import torch

from dcrm._core.problem import Problem
from dcrm._intake.arrays import build_problem
from dcrm._solvers.reference import ReferenceSolver
from dcrm._surrogate import storage
from dcrm._surrogate.results import Outputs, Result, collect, shaped_like
from dcrm._surrogate.stepping import check_steps, outputs_of, roll_out
from dcrm.physics import Physics


def solve(*, physics: str | Physics = "poisson", steps: int = 1, **fields: Any) -> Result:
    """Solve exactly, on the grid, what `Surrogate.predict` approximates from the same fields."""
    equation = physics if isinstance(physics, Physics) else storage.find_physics(physics)()
    check_steps(equation, steps)
    solver = ReferenceSolver(equation)
    problem = build_problem(equation, fields)
    result = collect(problem, lambda batch: solved(solver, batch, steps))
    return shaped_like(result, fields, equation, problem.grid.dim)


@torch.no_grad()
def solved(solver: ReferenceSolver, problem: Problem, steps: int = 1) -> Outputs:
    return roll_out(solver.physics, problem, steps, lambda s: outputs_of(s, solver(s.problem)))
