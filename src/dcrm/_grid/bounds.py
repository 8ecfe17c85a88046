"""The values between which a problem's solution must stay."""

from typing import NamedTuple, Self

import torch
from torch import Tensor

from dcrm._grid.problem import Problem, compact
from dcrm._support.errors import InputError
from dcrm.physics._base import BOUNDS, Physics, bounds_among

# A fixed value may be past a bound by this share of itself, which rounding could have done.
_ROUNDING = 1e-12
_SINGLE = torch.finfo(torch.float32).eps


class Bounds(NamedTuple):
    """Each broadcasts to the solution's shape, and is infinite where it binds nothing.

    They are in surface form, so a node outside a part has the bound of the true surface beside it.
    The methods take a solution and its reaction in nodal form.
    """

    lower: Tensor
    upper: Tensor

    @classmethod
    def of(cls, physics: Physics, problem: Problem) -> Self | None:
        if not (given := bounds_among(physics, problem.fields)):
            return None
        ties = problem.surface_ties
        free = {name: problem.boundary.new_full((), value) for name, value in BOUNDS.items()}
        return cls(**free | {name: ties.to_surface(problem.fields[name]) for name in given})

    def binding(self, problem: Problem) -> Tensor:
        """The unknowns that have a bound."""
        return (compact(self.lower).isfinite() | compact(self.upper).isfinite()) & problem.unknown

    def held_at(self, problem: Problem, sides: Tensor) -> Problem:
        """With each value fixed on its lower bound where `sides` is -1, and its upper where 1."""
        return problem.in_contact(sides != 0, torch.where(sides > 0, self.upper, self.lower))

    def sides_of(self, problem: Problem, u: Tensor) -> Tensor:
        """Return -1 or 1 for each unknown that is on or past its lower or upper bound, else 0."""
        u = problem.surface_ties.to_surface(u)
        above, below = (u >= self.upper) & problem.unknown, (u <= self.lower) & problem.unknown
        return (above & ~below).to(torch.int8) - below.to(torch.int8)

    def clamped(self, problem: Problem, u: Tensor) -> Tensor:
        """Return u with each unknown moved within its bounds."""
        ties = problem.surface_ties
        u = ties.to_surface(u)
        return ties.to_nodes(u.where(~problem.unknown, u.clamp(*self)))

    def pressed(self, problem: Problem, u: Tensor, reaction: Tensor) -> Tensor:
        """The sides of a solution's values that a bound bears on. It may have been rounded."""
        ties = problem.surface_ties
        near, reaction = _SINGLE * ties.to_surface(u.abs()), ties.forces_to_surface(reaction)
        sides = Bounds(self.lower + near, self.upper - near).sides_of(problem, u)
        return sides * (reaction != 0)

    def check(self, problem: Problem, first: int = 0, *, fixed_values: bool = True) -> None:
        """A load path changes the `fixed_values`, so they can be judged only at each step."""
        tests = [("lower", self.lower, "upper", self.upper, problem.active)]
        if fixed_values:
            fixed, held = problem.prescribed, problem.dirichlet
            tests.append(("lower", self.lower, "the fixed value", fixed, held))
            tests.append(("the fixed value", fixed, "upper", self.upper, held))
        for name, low, other, high, used in tests:
            if not (suspects := (low > high) & used).any():
                continue
            if (crossed := suspects & (low - high > _ROUNDING * low.abs())).any():
                sample, _, *node = place = crossed.nonzero()[0].tolist()
                values = [float(v.expand_as(crossed)[*place]) for v in (low, high)]
                raise InputError(
                    f"{name} is above {other} in sample {first + sample} at node {tuple(node)}: "
                    f"{values[0]:g} against {values[1]:g}. No solution can meet both. Correct one; "
                    "an infinite bound leaves a value free."
                )
