"""A case whose problems are given by a few named numbers."""

from collections.abc import Mapping
from dataclasses import field, fields
from typing import Any

import numpy as np
from pydantic import InstanceOf
from pydantic.dataclasses import dataclass

from dcrm._grid.intake.arrays import joined
from dcrm._grid.intake.frame import Frame
from dcrm._grid.intake.posedness import well_posed
from dcrm._grid.problem import DERIVED, GROUND, LOAD, Problem
from dcrm._modes.members import Members
from dcrm._support.errors import InputError
from dcrm._support.options import STRICT, Count
from dcrm._support.result import Result
from dcrm.cases._base import Case
from dcrm.physics import Physics, Poisson

_UNSTATED = Poisson()


@dataclass(frozen=True, kw_only=True, config=STRICT)
class Family(Case):
    """A part with a few named parameters. Subclass it, declare those, and write `fields`.

    It serves every model, and is sampled by Latin hypercube. It takes the options of `Case`, such
    as `physics`, which may also be attributes of the class.

    Attributes:
        parameters: By name, each one's (low, high), or one of SciPy's continuous distributions.

    Examples:
        >>> class Strip(dcrm.Family):
        ...     parameters = {"power": (1, 2)}
        ...     def fields(self, power):
        ...         return {"source": np.full((9, 5), power)}
        ...     def quantities(self, result):
        ...         return {"peak": result.solution.max()}
        >>> Strip().sample(3, np.random.default_rng(0))["source"].shape
        (3, 9, 5)
    """

    physics: InstanceOf[Physics] = field(default_factory=lambda: _UNSTATED)
    test_samples: Count = 64

    def __post_init__(self) -> None:
        """A subclass that is no dataclass states a default as a plain attribute."""
        for option in fields(self):
            unstated = _UNSTATED if option.name == "physics" else option.default
            value, declared = getattr(self, option.name), getattr(type(self), option.name, unstated)
            if value is unstated or (type(value) is int and value == unstated):
                object.__setattr__(self, option.name, declared)
        if not isinstance(self.physics, Physics):
            raise InputError(
                f"{type(self).__name__}.physics must be an instance of a dcrm.Physics, as in "
                "dcrm.physics.Elasticity()."
            )

    @property
    def parameters(self) -> Mapping[str, Any]:
        return {}

    def fields(self, **parameters: Any) -> Mapping[str, Any]:
        """One member's problem. All members must have one grid.

        Args:
            **parameters: A number for each.

        Returns:
            Fields as `dcrm.solve` takes them, for one sample; and any `load_path` or `steps`.
        """
        raise InputError(f"{type(self).__name__} has no fields. Write fields(self, **parameters).")

    def quantities(self, result: Result) -> Mapping[str, Any]:
        """What is asked of each member. By default it is the solution's `largest` magnitude.

        Args:
            result: As from `dcrm.solve`. It has the member's `parameters` too.

        Returns:
            Numbers or short vectors, by name.
        """
        return {"largest": np.abs(result.solution).max()}

    def sample(self, count: int, rng: np.random.Generator) -> Mapping[str, Any]:
        whole = self._joined(count, rng)
        ratios = whole.ties.ratios  # those of supports; a bound's follow from the arrays
        if whole.fields.keys() & {LOAD, GROUND} or (ratios is not None and ratios.any()):
            raise InputError("A family with conditions has no arrays for them. Call its fields.")
        grid = whole.grid
        arrays = {k: v.squeeze(1).numpy() for k, v in whole.fields.items() if k not in DERIVED}
        arrays["boundary_type"] = whole.fields["boundary_type"].numpy()
        return arrays | Frame(grid.dim, grid.size, grid.periodic, whole.by_cell).as_keys(
            self.physics
        )

    def _joined(self, count: int, rng: np.random.Generator) -> Problem:
        members = Members(self)
        problems = [members.problem(row) for row in members.space.latin_hypercube(count, rng)]
        if members.needs_solves:
            raise InputError(
                f"{members.name} has {members.needs_solves}, which only model=modes trains on."
            )
        return joined(problems)

    def _draw(self, count: int, rng: np.random.Generator) -> list[Problem]:
        """A subclass may have its own `sample`."""
        if type(self).sample is not Family.sample:
            return super()._draw(count, rng)
        return [well_posed(self.physics, self._joined(count, rng))[0]]
