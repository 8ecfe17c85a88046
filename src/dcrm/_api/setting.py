"""What all of a model's training problems had in common, and a new one may have left out."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from dcrm._grid.boundary import edge_types
from dcrm._grid.grid import Grid, by, sides
from dcrm._grid.intake.frame import Frame, as_array, field_components, leaves_film_idle
from dcrm._grid.problem import CONDITIONS, DERIVED, FREE, OF_CONDITIONS, Problem
from dcrm._support.errors import InputError
from dcrm.physics import Physics

# What an input no longer takes from the training once it gives each of these.
_REPLACES = {
    "spacing": {"size"},
    "boundary_type": {"conditions"},
    "conditions": {"boundary", "boundary_type", "film_coefficient"},
    "distance": {"mask"},
    "mask": {"distance"},
}


@dataclass(frozen=True)
class Setting:
    """Only what differs from the defaults: the size, periodic axes, numbers and whole fields."""

    values: dict[str, Tensor]
    by_cell: Collection[str] = ()

    @classmethod
    def of(cls, physics: Physics, problem: Problem) -> "Setting":
        return cls(_stated(physics, problem), problem.by_cell)

    def shared_with(self, other: "Setting") -> "Setting":
        theirs = other.values
        common = {k: v for k, v in self.values.items() if k in theirs and theirs[k].equal(v)}
        return Setting(common, self.by_cell)

    @classmethod
    def of_release_1(
        cls,
        physics: Physics,
        grid: Grid,
        constants: Mapping[str, float],
        layout: Mapping[str, Tensor],
    ) -> "Setting":
        """It kept less: no field that varied over the grid, and so no boundary value."""
        values = {name: torch.tensor(value) for name, value in constants.items()} | dict(layout)
        if layout:  # or else the grids may have differed
            values |= _frame(grid)
        return cls(_unlike_defaults(physics, grid, values))

    def needs_conditions(self, physics: Physics) -> bool:
        """Return whether the training had loads or films that only `conditions` can state."""
        return "conditions" in self.values.keys() - physics.inputs.keys()

    def left_out(self, physics: Physics, given: Collection[str]) -> dict[str, Tensor]:
        """Return the values that apply to an input which gives those fields and options."""
        stated = {*given}
        for option, replaced in _REPLACES.items():
            if option in given and option not in physics.inputs:
                stated |= replaced - physics.inputs.keys()
        return {name: values for name, values in self.values.items() if name not in stated}

    def completed(self, physics: Physics, arrays: Mapping[str, Any]) -> dict[str, Any]:
        """Return the arrays, with the training's values for those that are left out."""
        arrays = {name: values for name, values in arrays.items() if values is not None}
        absent = self.left_out(physics, arrays)
        if self.needs_conditions(physics) and "conditions" in absent:
            raise InputError(
                "This model was trained with conditions, which it does not store. Give conditions "
                "(--conditions), or a boundary_type."
            )
        if "film_coefficient" in absent and leaves_film_idle(physics, arrays):
            del absent["film_coefficient"]
        if not absent:
            return arrays
        dim = Frame.of(physics, arrays).dim
        arrays |= {k: absent.pop(k) for k in ("size", "periodic") if len(absent.get(k, ())) == dim}
        given = {
            k: as_array(k, arrays[k]).shape for k in field_components(physics, dim) if k in arrays
        }
        frame, shapes = Frame.of(physics, arrays).shapes(physics, given)
        grid = frame.grid(frame.extent(shapes)[1])
        for name, values in absent.items():
            if values.ndim > 1 and values.ndim != 2 + dim:
                continue  # the model refuses another number of axes itself, with that cause
            by_cell = name in self.by_cell or name == "mask"
            if values.ndim > 1 and values.shape[2:] != (grid.cells if by_cell else grid.shape):
                values = _on_other_grid(name, values, grid)
            arrays[name] = values
            if name in self.by_cell and values.ndim:
                arrays["cells"] = frame.cells | {name}
        return arrays


def _frame(grid: Grid) -> dict[str, Tensor]:
    return {
        "size": torch.tensor(grid.size, dtype=torch.float64),
        "periodic": torch.tensor(grid.periodic),
    }


def _stated(physics: Physics, problem: Problem) -> dict[str, Tensor]:
    """What all its samples share, with one number for a field that is constant where it is used."""
    values, used = _frame(problem.grid), problem.fields["boundary_type"] != FREE
    for name in (name for name in problem.fields if name not in DERIVED):
        field = problem.fields[name]
        relevant = field
        if name == "boundary":
            field, used = torch.broadcast_tensors(field.where(used, 0.0), used)
            relevant = field[used]
        if (
            name not in ("boundary_type", "mask")
            and relevant.numel()
            and relevant.min() == relevant.max()
        ):
            values[name] = relevant.max()
        elif (field == field[:1]).all() and relevant.numel():
            values[name] = field[:1].clone()
    if problem.fields.keys() & {*OF_CONDITIONS}:  # the conditions made the boundary's fields too
        values = {k: v for k, v in values.items() if k not in _REPLACES["conditions"]}
        return _unlike_defaults(physics, problem.grid, values) | {"conditions": torch.tensor(True)}
    return _unlike_defaults(physics, problem.grid, values)


def _unlike_defaults(physics: Physics, grid: Grid, values: dict[str, Tensor]) -> dict[str, Tensor]:
    fields = {**physics.inputs, **physics._optional_fields(grid.dim)}
    defaults: dict[str, Any] = {name: field.default for name, field in fields.items()}
    defaults |= {
        "size": 1,
        "periodic": False,
        "boundary": 0,
        "boundary_type": grid.edge(),
        "mask": True,
    }
    return {k: v for k, v in values.items() if defaults[k] is None or (v != defaults[k]).any()}


def types_by_side(boundary_type: Tensor, grid: Grid) -> Tensor | None:
    """Return the same boundary types on another grid, or None unless they go by whole sides."""
    if boundary_type.ndim != 2 + grid.dim:
        return None
    types = boundary_type[0, 0].numpy()
    kinds = {
        side: CONDITIONS[int(np.median(types[nodes]))] for side, nodes in sides(grid.dim).items()
    }
    if (boundary_type.numpy() != edge_types(types.shape, kinds)).any():
        return None
    return torch.from_numpy(edge_types(grid.shape, kinds))


def _on_other_grid(name: str, values: Tensor, grid: Grid) -> Tensor:
    if name == "boundary_type" and (types := types_by_side(values, grid)) is not None:
        return types
    raise InputError(
        f"The training's {name} has {by(values.shape[2:])} values, which do not fit this grid of "
        f"{by(grid.shape)} nodes. Give {name} with the input."
    )
