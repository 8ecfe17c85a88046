"""The problems that a network was built for."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import reduce

import torch
from torch import Tensor

from dcrm._api.setting import Setting, types_by_side
from dcrm._grid.grid import Grid, by
from dcrm._grid.problem import DERIVED, FREE, OF_CONDITIONS, Problem
from dcrm._support.errors import InputError
from dcrm.models._operator import Operator
from dcrm.physics import Physics
from dcrm.physics._base import bounds_among, history_of

_REMEDY = "Train on such problems (case=files), or use model=multigrid, which takes any."


@dataclass(frozen=True)
class Support:
    """What never changed in training, so that a network of the raw fields cannot have learned it.

    `constants` are the fields that were one number throughout. `layout` holds `boundary_type` and
    `mask` if all samples shared them; where there was no mask, it is all True. `by_cell` names the
    inputs that came by cell, and `optional` the optional fields that came at all.
    """

    grid: Grid
    constants: dict[str, float]
    layout: dict[str, Tensor]
    setting: Setting
    by_cell: tuple[str, ...] = ()
    optional: tuple[str, ...] = ()

    @classmethod
    def of(cls, physics: Physics, problems: Iterable[Problem]) -> "Support":
        """Each problem is read once, and then let go."""
        return reduce(cls._shared_with, (cls._of_one(physics, problem) for problem in problems))

    @classmethod
    def _of_one(cls, physics: Physics, problem: Problem) -> "Support":
        if unlearned := [*history_of(physics), *bounds_among(physics, problem.fields)]:
            raise InputError(
                f"A network that is trained on fields would ignore {' and '.join(unlearned)}. "
                "History and bounds need a dcrm.Family with model=modes, which trains on solves."
            )
        optional = physics._optional_fields(problem.grid.dim)
        constants = {
            name: float(values.min())
            for name, values in _values(problem).items()
            if name not in optional and values.min() == values.max()
        }
        layout = {k: v[:1].clone() for k, v in _layout(problem).items() if (v == v[:1]).all()}
        given = tuple(name for name in optional if name in problem.fields)
        by_cell = tuple(sorted(problem.by_cell))
        return cls(problem.grid, constants, layout, Setting.of(physics, problem), by_cell, given)

    def _shared_with(self, other: "Support") -> "Support":
        theirs = other.layout if other.grid == self.grid else {}
        return replace(
            self,
            constants=dict(
                item for item in self.constants.items() if item in other.constants.items()
            ),
            layout={k: v for k, v in self.layout.items() if k in theirs and theirs[k].equal(v)},
            setting=self.setting.shared_with(other.setting),
            optional=tuple(dict.fromkeys(self.optional + other.optional)),
        )

    def check_dim(self, shape: Sequence[int], unit: str) -> None:
        """Every network serves only the number of axes that it was trained on."""
        if len(shape) > self.grid.dim:
            raise InputError(
                f"This model was trained in 2-D, on {by(self.grid.shape)} nodes, and the input is "
                f"a volume of {by(shape)} {unit}. Train one with case.dim=3."
            )
        if len(shape) < self.grid.dim:
            raise InputError(
                f"This model was trained in 3-D, on {by(self.grid.shape)} nodes, and the input is "
                f"read as 2-D, of {by(shape)} {unit}. If it holds volumes, give dim=3 (--dim 3); "
                "if not, train a model with case.dim=2."
            )

    def check_served(self, operator: Operator, problem: Problem) -> None:
        """Refuse a problem that the operator's network cannot have learned."""
        self.check_dim(problem.grid.shape, "nodes")
        if operator.network.any_resolution:
            self._on_nodes(problem.grid.shape)._check(operator.physics, problem)
        elif not operator.network.general:
            self._check(operator.physics, problem)

    def _on_nodes(self, shape: tuple[int, ...]) -> "Support":
        """Return the same domain and boundary types at another resolution."""
        if shape == self.grid.shape:
            return self
        grid, layout = replace(self.grid, shape=shape), {}
        for name, values in self.layout.items():
            if name == "mask" and values.all():
                layout[name] = values.new_ones(())
            elif name == "boundary_type" and (types := types_by_side(values, grid)) is not None:
                layout[name] = types
            else:
                raise InputError(
                    f"This model was built for one {name}, which is given node by node on "
                    f"{self.grid}, so it serves no other grid. {_REMEDY}"
                )
        return replace(self, grid=grid, layout=layout)

    def _check(self, physics: Physics, problem: Problem) -> None:
        for name in physics._optional_fields(self.grid.dim).keys() - self.optional:
            if name in problem.fields:
                raise InputError(f"This model was trained with no field {name}. {_REMEDY}")
        if problem.fields.keys() & OF_CONDITIONS:
            raise InputError(
                "This model cannot read conditions. Use model=multigrid, or dcrm.solve."
            )
        mine, theirs = self.grid, problem.grid
        sizes = torch.tensor([mine.size, theirs.size], dtype=torch.float64)
        same_size = torch.allclose(sizes[0], sizes[1], rtol=1e-6, atol=0)
        if not same_size or (mine.shape, mine.periodic) != (theirs.shape, theirs.periodic):
            raise InputError(
                f"This model was built for a grid of {mine}, and the input has {theirs}. If the "
                f"input's size or periodic is missing, state it. {_REMEDY}"
            )
        for name, values in self.layout.items():
            if (differs := _layout(problem)[name] != values).any():
                where = tuple(differs.nonzero()[0, 2:].tolist())
                raise InputError(
                    f"This model was built for one {name}, and the input's differs, first at "
                    f"{where}. Give the {name} that it was trained with. {_REMEDY}"
                )
        for name, value in self.constants.items():
            if not torch.isclose(_values(problem)[name], sizes.new_tensor(value), 1e-6, 0).all():
                raise InputError(
                    f"This model was built for {name} = {value:g} everywhere, and the input has "
                    f"other values. {_REMEDY}"
                )


def _layout(problem: Problem) -> dict[str, Tensor]:
    return {"boundary_type": problem.fields["boundary_type"], "mask": problem.cells > 0}


def _values(problem: Problem) -> dict[str, Tensor]:
    values = {name: v for name, v in problem.fields.items() if v.is_floating_point()}
    values = {name: v for name, v in values.items() if name not in DERIVED}
    return values | {"boundary": problem.boundary * (problem.fields["boundary_type"] != FREE)}
