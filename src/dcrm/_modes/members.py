"""A family's members, one at a time: their problems, solutions and quantities."""

import copy
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, Self
from warnings import catch_warnings

import numpy as np
import torch
from torch import Tensor

from dcrm._grid.energy.closed_forms import discretise
from dcrm._grid.energy.system import System
from dcrm._grid.intake.repeats import Intake
from dcrm._grid.parts import surfaces
from dcrm._grid.parts.film_energy import with_whole_films
from dcrm._grid.parts.interpolation import Domain
from dcrm._grid.problem import Problem
from dcrm._modes.space import Space
from dcrm._solvers.choosing import without_locking
from dcrm._solvers.driver import Driver
from dcrm._solvers.request import Request
from dcrm._solvers.samples import Sample
from dcrm._solvers.schedule import Schedule, in_time
from dcrm._solvers.shear_locking import ShearLocking
from dcrm._solvers.stepping import roll_out, squeezed, with_state
from dcrm._solvers.verification import Outputs
from dcrm._support.errors import InputError
from dcrm._support.result import Context, Result
from dcrm.physics._base import Physics, bounds_among
from dcrm.physics._elements import PLAIN, chooses_element, element_of, remedy_for, with_element

#: Each quantity's shape, by its name.
Shapes = dict[str, tuple[int, ...]]
#: A member's system, its solution, (components, *grid), and its quantities in one vector.
Solved = tuple[System, np.ndarray, np.ndarray]
# A solve's error, in the energy norm. Its L2 error is less, and far under any surrogate's.
TOLERANCE = 1e-4
# So many members from inside the ranges are tested for locking.
_TRIALS = 4
_STEPS = {"steps", "load_path"}


def by_name(shapes: Shapes, numbers: Any) -> dict[str, Any]:
    """Splits the last axis of an array or a tensor into the quantities."""
    parts, first = {}, 0
    for name, shape in shapes.items():
        parts[name] = numbers[..., first : first + shape[0]] if shape else numbers[..., first]
        first += shape[0] if shape else 1
    return parts


class Members:
    """`family` is a `dcrm.Family`. A member is given by a vector of its parameters' values."""

    def __init__(self, family: Any, driver: Callable[[System], Driver] | None = None) -> None:
        self.family, self.name = family, type(family).__name__
        self.space = Space.of(family.parameters, self.name)
        self.shapes: Shapes = {}
        #: The family's law, with the element that `use` has set.
        self.physics: Physics = family.physics
        self._intake, self._drivers = Intake(family.physics), dict[str | None, Driver]()
        self.driver = driver or self._classical
        self._first: Problem | None = None
        self._surface: Any = None
        #: Why the energy cannot judge a guess at a member's solution, if it cannot.
        self.needs_solves = ""

    def _classical(self, system: System) -> Driver:
        return self._drivers.setdefault(element_of(system.physics), Driver(system.physics))

    def use(self, element: str | None) -> Self:
        """Set all members' element, unless the family names its own. None is the plain one."""
        self.physics = with_element(self.family.physics, element or PLAIN)
        return self

    def choose_element(self) -> None:
        """Use the locking-free element for all members, if any of a few trial members locks.

        They are drawn from inside the ranges and from their corners, where locking is worst.
        """
        physics = self.family.physics
        if not chooses_element(physics):
            return
        remedy = remedy_for(physics)
        laws = {False: self.use(PLAIN).physics, True: with_element(physics, remedy)}

        def solve(remedied: bool, problem: Problem, request: Request, steps: Schedule) -> Outputs:
            driver = self.driver(discretise(laws[remedied], problem))
            return roll_out(laws[remedied], problem, steps, request, driver)

        low, high = self.space.ranges.T
        odd = np.arange(len(low)) % 2 == 1
        corners = np.unique([low, high, np.where(odd, low, high), np.where(odd, high, low)], axis=0)
        inside = self.space.latin_hypercube(_TRIALS, np.random.default_rng(0))
        for values in (*inside, *corners):
            # A member that has no solution is left for training to report, if it is ever drawn.
            with self.blamed(values), catch_warnings(action="ignore"):
                try:
                    problem, schedule = self._scheduled(values)
                    outputs = without_locking(physics, problem, Request(TOLERANCE), schedule, solve)
                except ShearLocking:
                    raise
                except InputError:
                    continue
            if remedy in outputs:
                self.use(remedy)

    @contextmanager
    def blamed(self, values: np.ndarray) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            listing = ", ".join(f"{k}={v:.6g}" for k, v in self.space.named(values).items())
            if isinstance(error, InputError):
                raise InputError(f"{self.name}, with {listing}: {error}") from error
            error.add_note(f"That was {self.name}, with {listing}.")
            raise

    def problem(self, values: np.ndarray) -> Problem:
        """On a load path, it is the last step's."""
        problem, schedule = self._scheduled(values)
        with self.blamed(values):
            return schedule.problem_at(self.physics, problem, schedule.steps - 1)

    def _scheduled(self, values: np.ndarray) -> tuple[Problem, Schedule]:
        physics = self.physics
        with self.blamed(values):
            fields = self.family.fields(**self.space.named(values))
            if not isinstance(fields, Mapping) or "physics" in fields:
                raise InputError(
                    "fields must return a dict, as dcrm.solve takes its fields. The physics is an "
                    "attribute of the family."
                )
            fields = ({"dim": 3} if len(self.family.shape) == 3 else {}) | dict(fields)
            options = {k: fields.pop(k) for k in fields.keys() & _STEPS - physics.inputs.keys()}
            at, steps = in_time(physics, fields), options.get("steps", 1)
            schedule = Schedule.of(physics, steps, options.get("load_path"), varies=bool(at))
            if at:
                schedule = replace(schedule, varying=lambda index: self._intake(at(index)))
            problem = self._intake(at(0) if at else fields)
            if not schedule.is_single_solve(physics):
                self.needs_solves = "a load path or history"
            elif bounds_among(physics, problem.fields):
                self.needs_solves = self.needs_solves or "bounds"
            first = self._first = self._first or problem
            if len(problem) > 1:
                raise InputError(f"fields gives {len(problem)} samples. For a volume, give dim=3.")
            if (problem.grid, problem.by_cell) != (first.grid, first.by_cell):
                raise InputError(
                    f"The grid changes between samples, from {first.grid} to {problem.grid}, or "
                    "the fields by cell do. Keep one grid, and vary a shape by its fields or mask."
                )
        return problem, schedule

    def system(self, values: np.ndarray) -> System:
        """The faces that bear loads are found once, for as long as they stay."""
        system = discretise(self.physics, problem := self.problem(values))
        if problem.has_flux or problem.film is not None:
            if self._surface and self._surface[0] is problem.fields["boundary_type"]:
                system.surface = copy.copy(self._surface[1]).with_values(problem)
            self._surface = problem.fields["boundary_type"], system.surface
        return system

    def check(self) -> None:
        """Before training: a few members are taken in, and one is solved, which compiles."""
        drawn = self.space.latin_hypercube(8, np.random.default_rng(0))
        for values in drawn:
            self.problem(values)
        self.solved(drawn[0])

    def each_solved(self, values: np.ndarray, request: Request | None = None) -> Iterator[Solved]:
        return (self.solved(row, request) for row in values)

    def outputs(
        self, values: np.ndarray, system: System, request: Request, start: Tensor | None = None
    ) -> Outputs:
        """No `start` helps a load path, which has to be followed from its beginning."""
        path = self._scheduled(values) if self.needs_solves else None
        with self.blamed(values):
            if path and not path[1].is_single_solve(system.physics):
                return roll_out(system.physics, *path, request, self.driver(system))
            return self.driver(system)(system, request, start)

    def solved(self, values: np.ndarray, request: Request | None = None) -> Solved:
        system = self.system(values)
        outputs = self.outputs(values, system, request or Request(TOLERANCE))
        with self.blamed(values):
            if not outputs.get("converged", torch.tensor(True)).all():
                raise InputError("Its solve did not converge. Narrow the parameters' ranges.")
        arrays = {name: values[0].numpy() for name, values in outputs.items()}
        return system, arrays["solution"], self.quantities(values, system, arrays)

    def quantities(
        self, values: np.ndarray, system: System, known: dict[str, np.ndarray]
    ) -> np.ndarray:
        """For a `solution` that is `known`. Any other output is computed if it is read."""
        result = _Outputs(system, known)
        result.parameters = self.space.named(values)
        with self.blamed(values):
            given = self.family.quantities(result)
            try:
                arrays = {str(name): np.asarray(v, float) for name, v in given.items()}
            except (AttributeError, TypeError, ValueError):
                raise InputError("quantities must return a dict of numbers or vectors.") from None
            shapes = {name: array.shape for name, array in arrays.items()}
            self.shapes = self.shapes or shapes
            if (
                shapes != self.shapes
                or not shapes
                or "solution" in shapes
                or max(map(len, shapes.values())) > 1
            ):
                raise InputError(
                    "quantities must return the same numbers or vectors for every sample: at least "
                    "one, and none named solution."
                )
            for name in (name for name, array in arrays.items() if not np.isfinite(array).all()):
                raise InputError(f"The quantity {name} is not finite.")
        return np.concatenate([arrays[name].ravel() for name in self.shapes])


class _Outputs(Result):
    parameters: dict[str, float]

    def __init__(self, system: System, known: dict[str, np.ndarray]) -> None:
        self._system, self._u, self._whole = system, known["solution"], len(known) > 1
        problem, grid = system.problem, system.grid
        origin = problem.part.origin if problem.part else np.zeros(grid.dim)
        domain = Domain.of(system.physics, problem, origin, has_surface=True)
        context = Context(0, grid.periodic, domain=domain)
        self._add(known)._on(grid.cells, grid.spacing, None, context)
        with_state(system.physics, self)

    def _add(self, outputs: dict[str, Any]) -> "_Outputs":
        for name, values in outputs.items():
            self[name] = squeezed(name, np.asarray(values)[None], self._system.grid.dim)[0]
        return self

    def _complete(self, name: str) -> None:
        if not (self._whole or super().__contains__(name)):
            sample = Sample(self._system)
            functional, u = sample.functional, sample.constrained(self._u)
            energy, self._whole = functional.evaluate(u, np.empty_like(u)), True
            system, solution = self._system, torch.from_numpy(self._u)[None]
            solved = {"solution": solution, "energy": solution.new_tensor([energy])}
            energy = with_whole_films(system.physics, system.problem, solved)["energy"].item()
            further = system.further_outputs(solution)
            self._add({"energy": np.float64(energy), "reaction": functional.reaction(u)})
            self._add(functional.measures(u) | {k: v[0].numpy() for k, v in further.items()})

    def __contains__(self, name: object) -> bool:
        self._complete(str(name))
        system = self._system
        if system.problem.part and not (
            super().__contains__(name) or super().__contains__("surface_points")
        ):
            self._complete("reaction")
            solved = {key: np.asarray(values)[None] for key, values in self.items()}
            (found,) = surfaces.each_sample(system.physics, system.problem, solved, warns=False)
            self.update({key: values.numpy() for key, values in found.items()} | self)
        return super().__contains__(name)

    def __missing__(self, name: str) -> Any:
        if name not in self:
            raise KeyError(name)
        return self[name]
