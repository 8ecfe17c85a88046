"""A problem whose constant fields are checked once, and whose other fields come with each call.

`dcrm.EnergyLoss`, `Surrogate.module` and the ONNX export all build their problems here. A call
checks names and shapes only, so it never reads a value back from the device.
"""

import math
from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from dcrm._api.results import field_shapes
from dcrm._grid.energy.closed_forms import discretise
from dcrm._grid.energy.system import System
from dcrm._grid.grid import by
from dcrm._grid.intake.arrays import as_tensor, checked, masking_voids
from dcrm._grid.intake.frame import Frame, Shape, as_array, check_names, field_components
from dcrm._grid.problem import CONVECTION, NEUMANN, Problem, repeated
from dcrm._support.devices import moved
from dcrm._support.errors import InputError
from dcrm.physics import Physics
from dcrm.physics._base import BOUNDS, BY_AXIS, bounds_among, history_of

# The fields that decide which nodes are active, fixed or tied to an ambient value.
_GEOMETRY_FIELDS = frozenset({"mask", "boundary_type", "film_coefficient"})
# The fields on which the boundary's loads and films depend.
_BOUNDARY_FIELDS = _GEOMETRY_FIELDS | {"boundary", "point_load"}


class ProblemTemplate:
    """The checked constants of a problem, with a copy for each device and dtype in use.

    `problem` is on the CPU in float64. It holds a placeholder for each field in `required`, which
    every call must give. `frame.cells` names the fields that have one value a cell.
    """

    def __init__(
        self, physics: Physics, problem: Problem, frame: Frame, required: Collection[str] = ()
    ) -> None:
        self.physics, self.problem, self.frame, self.required = physics, problem, frame, required
        self.components = field_components(physics, frame.dim)
        self._has_neumann_nodes = bool((problem.fields["boundary_type"] == NEUMANN).any())
        self._placed: dict[tuple[torch.device, torch.dtype], System] = {}

    @classmethod
    def of(cls, physics: Physics, nodes: Shape, constants: Mapping[str, Any]) -> "ProblemTemplate":
        """Check the constant fields as `dcrm.solve` does, on a grid with these numbers of nodes."""
        constants = {name: values for name, values in constants.items() if values is not None}
        refuse_history_and_bounds(physics, constants)
        if "solution" in constants:
            raise InputError("solution is not an input. Leave it out.")
        frame = Frame.of(physics, constants, len(nodes))
        if frame.dim != len(nodes):
            raise InputError(
                f"The grid has {len(nodes)} axes, {by(nodes)} nodes, but dim, size, spacing or "
                f"periodic is for {frame.dim}. Give them for the same number of axes."
            )
        if frame.cells & {*BY_AXIS} - physics.inputs.keys():
            frame = replace(frame, cells=frame.cells | {"coefficient"})

        absent = {name: field for name, field in physics.inputs.items() if name not in constants}
        required = [name for name, field in absent.items() if field.default is None]
        types = as_array("boundary_type", constants.get("boundary_type", 0))
        components = field_components(physics, frame.dim)
        if (types == CONVECTION).any() and "film_coefficient" in components.keys() - constants:
            required.append("film_coefficient")

        arrays: dict[str, Any] = dict.fromkeys(required, 1.0)
        for name in frame.cells & absent.keys():
            shape = (1, components[name], *frame.grid(nodes).cells)
            default = absent[name].default
            arrays[name] = np.broadcast_to(1.0 if default is None else default, shape)
        # `checked` infers the grid from the arrays. A solution of zeros gives it one to go by, even
        # if every field is a single number.
        arrays["solution"] = np.broadcast_to(0.0, (1, components["solution"], *nodes))
        arrays |= constants | frame.as_keys(physics)
        _check_grid(physics, frame, nodes, arrays)
        return cls(physics, checked(physics, arrays).with_solution(None), frame, required)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_placed": {}}

    def placed(self, device: torch.device, dtype: torch.dtype) -> System:
        """Return the constants' system on that device. It is built on first use, and then kept."""
        if (device, dtype) not in self._placed:
            with torch.inference_mode(False):
                system = discretise(self.physics, problem := self.problem.to(device, dtype))
                # These are cached properties. Reading them now saves computing them in each call.
                _ = problem.areas, problem.unknown, problem.unanchored, problem.held
                _ = problem.prescribed, system.nodal_load, system.film
            self._placed[device, dtype] = system
        return self._placed[device, dtype]

    def tensors(
        self, given: Mapping[str, Any], samples: int, device: torch.device, dtype: torch.dtype
    ) -> dict[str, Tensor]:
        """Check a call's names and shapes, and return its fields as (1 or N, components, *grid)."""
        physics, grid = self.physics, self.problem.grid
        self._check_names(given)
        tensors = {name: as_device_tensor(name, v, device, dtype) for name, v in given.items()}
        shapes = {"solution": (samples, self.components["solution"], *grid.shape)}
        shapes |= {name: tuple(values.shape) for name, values in tensors.items()}
        cells = self.frame.cells | self.problem.by_cell - {"poisson_ratio"}
        if "coefficient" in cells:
            shapes.setdefault("coefficient", tuple(self.problem.fields["coefficient"].shape))
        frame, shapes = replace(self.frame, cells=cells).shapes(physics, shapes)

        fields = {}
        for name, values in tensors.items():
            shape, by_cell = shapes[name], name in frame.cells
            if name == "mask":
                by_cell = shape[2:] != grid.shape or grid.shape == grid.cells
            extent = grid.cells if by_cell else grid.shape
            count = self.components["boundary" if name == "boundary_type" else name]
            _check_shape(name, tuple(values.shape), shape, (samples, count, *extent), by_cell)
            values = values.reshape(shape).expand(-1, count, *extent)
            if name == "mask" and not by_cell:
                values = grid.centres(values) == 1
            elif name == "poisson_ratio" and name not in physics.inputs and not by_cell:
                values = grid.centres(values)
            fields[name] = values
        return fields

    def _check_names(self, given: Collection[str]) -> None:
        physics = self.physics
        check_names(physics, given, self.frame.dim)
        refuse_history_and_bounds(physics, given)
        varying = self.components.keys() - {"solution", *{"distance"} - physics.inputs.keys()}
        if names := sorted({*given} - varying):
            raise InputError(
                f"{names[0]} cannot be given in a call. The fields that can are "
                f"{', '.join(sorted(varying - BOUNDS.keys()))}. Give the grid and a part's shape "
                "and conditions once, as constants."
            )

    def check_complete(self, given: Collection[str]) -> None:
        """Refuse a call that leaves out a field for which there is only a placeholder."""
        for name in self.required:
            if name not in given:
                law = type(self.physics).__name__
                raise InputError(f"{law} needs the field {name!r}. Give it.")

    def system(
        self, fields: Mapping[str, Tensor], device: torch.device, dtype: torch.dtype
    ) -> System:
        """Return the system of the constants and these fields, shaped as `tensors` gives them."""
        constant = self.placed(device, dtype)
        base, fields = constant.problem, dict(fields)
        by_cell = self._by_cell(fields)
        if "mask" in fields:
            fields["mask"] = fields["mask"] > 0
        if "coefficient" in by_cell & fields.keys() and self.physics.inputs["coefficient"].positive:
            mask = fields.get("mask", base.fields.get("mask"))
            fields["coefficient"], fields["mask"] = masking_voids(fields["coefficient"], mask)

        # `uniform`, `anchored` and `has_flux` select faster code, and were found for the constants.
        # Checking them again would wait for the device, so where a call's field could change one,
        # it gets the value that is right for any field.
        uniform = None if fields.keys() & {"mask", *BY_AXIS} else base.uniform
        if fields.keys() & _GEOMETRY_FIELDS:
            problem = Problem(base.grid, base.fields | fields, anchored=False, uniform=uniform)
        else:
            # `with_fields` keeps the cached geometry, and resets `uniform` if given a coefficient.
            problem = base.with_fields(**(base.fields | fields if uniform is None else fields))
        has_flux = base.has_flux or ("boundary" in fields and self._has_neumann_nodes)
        problem.has_flux, problem.by_cell = has_flux or "boundary_type" in fields, by_cell

        system = discretise(self.physics, problem)
        if not fields.keys() & _BOUNDARY_FIELDS:
            problem.prescribed = base.prescribed
            system.nodal_load, system.film = constant.nodal_load, constant.film
        return system

    def _by_cell(self, fields: Mapping[str, Tensor]) -> frozenset[str]:
        """Return the names of the constants and call's fields that have one value a cell."""
        grid, cells = self.problem.grid, self.frame.cells | self.problem.by_cell
        if "poisson_ratio" not in self.physics.inputs:
            cells |= {"poisson_ratio"}
        if "coefficient" in cells:
            followers = fields.keys() & {*BY_AXIS, "thermal_strain"} - self.physics.inputs.keys()
            cells |= {name for name in followers if fields[name].shape[2:] == grid.cells}
        return cells & {*self.problem.fields, *fields} - {"mask"}


def with_samples(system: System, samples: int) -> System:
    """Return the system, with its boundary values repeated if it has fewer samples than that."""
    problem = system.problem
    if len(problem) < samples:
        problem.fields["boundary"] = repeated(problem.boundary, samples)
    return system


def refuse_history_and_bounds(physics: Physics, names: Collection[str]) -> None:
    if history_of(physics):
        raise InputError(
            f"{type(physics).__name__} has history, so its solution depends on the load path and "
            "not on one energy. Use dcrm.solve, or train a dcrm.Family."
        )
    if bounds := bounds_among(physics, names):
        raise InputError(
            f"The bounds {' and '.join(bounds)} cannot be imposed here. Leave them out and clamp "
            "the solution yourself, or use dcrm.solve."
        )


def _check_grid(physics: Physics, frame: Frame, nodes: Shape, arrays: Mapping[str, Any]) -> None:
    """Refuse a constant field that lies on another grid."""
    given, grid = field_shapes(physics, arrays, frame.dim), frame.grid(nodes)
    frame, shapes = frame.shapes(physics, given)
    for name in given.keys() - {"mask"}:
        shape, by_cell = shapes[name], name in frame.cells
        wanted = (*shape[:2], *(grid.cells if by_cell else nodes))
        _check_shape(name, given[name], shape, wanted, by_cell)


def _check_shape(name: str, given: Shape, shape: Shape, wanted: Shape, by_cell: bool) -> None:
    """Refuse a field unless its shape expands to `wanted`.

    `given` is the shape that the user passed, and `shape` is that read as (N, components, *grid).
    """
    if shape[2:] != wanted[2:] and math.prod(shape[2:]) != 1:
        hint = "" if by_cell else " A field with one value a cell must be named in cells."
        raise InputError(
            f"{name} has shape {given}, but the grid has {by(wanted[2:])} "
            f"{'cells' if by_cell else 'nodes'}. End its shape with those, or give a number.{hint}"
        )
    for axis, what in enumerate(("samples", "components")):
        if shape[axis] not in (1, wanted[axis]):
            raise InputError(
                f"{name} has shape {given}, which is {shape[axis]} {what}, but u has "
                f"{wanted[axis]}. Give it as many, or one for all."
            )


def as_device_tensor(name: str, values: Any, device: torch.device, dtype: torch.dtype) -> Tensor:
    """Return a number, an array or a tensor as a tensor on that device, with its gradient kept."""
    if isinstance(values, int | float):
        return torch.full((), values, dtype=dtype, device=device)  # avoids a copy from the host
    if not isinstance(values, Tensor) or values.is_complex():
        values = as_tensor(as_array(name, values))
    return moved(values, device, dtype)
