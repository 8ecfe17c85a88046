"""The steps that a call asks for, and the problem at each."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from numbers import Real
from pathlib import Path
from typing import Any, Self

import numpy as np

from dcrm._grid import loads
from dcrm._grid.intake.frame import as_array, leaves_film_idle
from dcrm._grid.problem import Problem
from dcrm._support.errors import InputError
from dcrm._support.limits import MOST_STEPS, check_count
from dcrm.physics._base import Physics, history_of

_FEWER_STEPS = "Take longer steps, or go on from the last one's result in another call."


@dataclass(frozen=True)
class Schedule:
    steps: int = 1
    #: On the loads and the fixed values, for each step.
    factors: tuple[float, ...] | None = None
    #: Where fields are functions of time: from a step's index to all samples' problem.
    varying: Callable[[int], Problem] | None = None
    samples: int = 1
    #: After how many seconds a bar shows its progress, if at all.
    progress: float | None = None
    #: For outputs that are too large for memory; by default the system's temporary folder.
    folder: Path | None = None
    #: Whether other samples will join these, so that all must have every step.
    joins: bool = False

    @classmethod
    def of(cls, physics: Physics, steps: Any, load_path: Any, *, varies: bool = False) -> Self:
        """`varies` is whether a field is a function of time."""
        if not isinstance(steps, int) or steps < 1:
            raise InputError(f"steps must be a whole number from 1, not {steps}.")
        check_count(steps, MOST_STEPS, "steps", _FEWER_STEPS)
        if load_path is None:
            if steps > 1 and not (physics.state or history_of(physics) or varies):
                raise InputError(
                    f"{type(physics).__name__} is not a time step. Leave steps out, or give a "
                    "load_path."
                )
            return cls(steps)
        factors = as_array("load_path", load_path)
        check_count(factors.size, MOST_STEPS, "steps", _FEWER_STEPS)
        if factors.ndim != 1 or not (factors.size and np.isfinite(factors).all()):
            raise InputError(
                "load_path must list a finite factor for each step, as in [0.5, 1, 0]."
            )
        if steps not in (1, len(factors)):
            raise InputError(f"load_path has {len(factors)} steps, not {steps}. Leave steps out.")
        return cls(len(factors), tuple(map(float, factors)))

    @property
    def has_axis(self) -> bool:
        """Whether outputs have one for the steps."""
        return self.steps > 1 or self.factors is not None

    @property
    def frames(self) -> int:
        """The length of the outputs' axis for the steps, or 0 if they have none."""
        return self.steps if self.has_axis else 0

    def is_path(self, physics: Physics) -> bool:
        """Whether its steps differ by more than a time step's previous values."""
        return bool(self.factors or self.varying or history_of(physics))

    def is_single_solve(self, physics: Physics) -> bool:
        return not (self.has_axis or self.is_path(physics))

    def problem_at(
        self, physics: Physics, problem: Problem, index: int, samples: slice = slice(None)
    ) -> Problem:
        """`problem` is the first step's, with no factor, and has those `samples` of the call's."""
        if self.varying and index:
            later = self.varying(index)
            if later.grid != problem.grid or len(later) != self.samples:
                raise InputError(
                    f"At step {index + 1} the fields have {len(later)} samples on {later.grid}, "
                    "unlike the first step's. Let each function of time return one shape."
                )
            problem = later if len(later) == len(problem) else later[samples]
        return loads.scaled(physics, problem, self.factors[index]) if self.factors else problem

    def last_problem(
        self, physics: Physics, problem: Problem, outputs: Mapping[str, Any]
    ) -> Problem:
        """That of the step at which these outputs end, if the surface's results need it."""
        if problem.part is None or not self.has_axis:
            return problem
        return self.problem_at(physics, problem, outputs["energy"].shape[1] - 1)

    def ratio(self, index: int) -> float:
        """Of a step's change of load to the last one's."""
        if self.varying or not (self.factors and index):
            return 1.0
        last, change = np.diff([0.0, *self.factors[max(0, index - 2) : index + 1]])[-2:]
        return change / last if last else 0.0


def in_time(physics: Physics, fields: Mapping[str, Any]) -> Callable[[int], dict[str, Any]] | None:
    """If any field is a function of time: from a step's index to all fields at that step's end."""
    if not any(map(callable, fields.values())):
        return None

    def at(index: int) -> dict[str, Any]:
        time = (index + 1) * duration_of(physics)
        now = {name: given(time) if callable(given) else given for name, given in fields.items()}
        if callable(fields.get("boundary_type")) and leaves_film_idle(physics, now):
            now.pop("film_coefficient", None)
        return now

    carried = {physics.state, *history_of(physics)}
    for name in (name for name in fields if name in carried and callable(fields[name])):
        raise InputError(f"{name} is carried from step to step. Give its first value, no function.")
    return at


def duration_of(physics: Physics) -> float:
    """Of a step: the physics' `time_step`, if it has one."""
    given = getattr(physics, "time_step", None)
    given = given.item() if getattr(given, "shape", None) == () else given  # type: ignore[union-attr]
    return float(given) if isinstance(given, Real) and float(given) > 0 else 1.0
