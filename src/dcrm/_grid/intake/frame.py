"""How a user's arrays lie on a grid: its axes, and which of their axes are samples."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from dcrm._grid.grid import Grid, axis_names, by, check_nodal_shape, check_node_count
from dcrm._grid.intake.history import shape_at_points
from dcrm._grid.problem import CONVECTION
from dcrm._support.errors import InputError, suggestion
from dcrm.physics import Physics
from dcrm.physics._base import BY_AXIS, history_of

Shape = tuple[int, ...]
FRAME_KEYS = ("size", "spacing", "periodic", "dim", "cells")
#: What `dcrm.read` tells of a scan beside its fields. It changes no problem.
READ_KEYS = ("slices", "placement")


def frame_keys(physics: Physics) -> list[str]:
    """The keys that describe the grid, unless a physics of the user's has an input so named."""
    return [key for key in FRAME_KEYS if key not in physics.inputs]


def field_components(physics: Physics, dim: int) -> dict[str, int]:
    """Every field that a problem may hold, with its number of components."""
    inputs = {**physics._input_fields(dim), **physics._optional_fields(dim)}
    count = physics._count_components(dim)
    others = {"boundary": count, "boundary_type": 1, "mask": 1, "solution": count}
    return {name: field.components for name, field in inputs.items()} | others


def check_names(physics: Physics, names: Iterable[str], dim: int) -> None:
    known = [*field_components(physics, dim), *frame_keys(physics)]
    for name in sorted(set(names) - {*known, *READ_KEYS, "conditions"}):
        if name in field_components(physics, 3):
            raise InputError(
                f"{name} is given, and the grid is 2-D, with the axes x and y. Leave it out; for "
                "volumes, give dim=3."
            )
        raise InputError(
            f"{name!r} is not a field of {type(physics).__name__}.{suggestion(name, known)} "
            f"Its fields are {', '.join(known)}."
        )


def as_array(name: str, values: Any) -> np.ndarray:
    if isinstance(values, Tensor):
        values = values.detach().cpu()
        values = (values.float() if values.dtype == torch.bfloat16 else values).numpy()
    if np.ma.is_masked(values):
        raise InputError(f"{name} has masked entries. Fill them in; holes go in the field 'mask'.")
    try:
        array = np.asarray(values)
    except ValueError as error:
        raise InputError(f"{name} is not a rectangular array of numbers.") from error
    if array.dtype.kind not in "biuf":
        raise InputError(f"{name} holds {array.dtype} values. It must hold real numbers.")
    return array


def leaves_film_idle(physics: Physics, arrays: Mapping[str, Any]) -> bool:
    """Return whether the arrays give a `boundary_type` under which a film would not act."""
    if "film_coefficient" in physics.inputs or arrays.get("boundary_type") is None:
        return False
    return not (as_array("boundary_type", arrays["boundary_type"]) == CONVECTION).any()


def as_names(values: Any) -> frozenset[str]:
    """Field names, however a file's format stores a string or a list of them."""
    if isinstance(values, bytes):
        values = values.decode(errors="replace")
    if isinstance(values, str):
        return frozenset(values.replace(",", " ").split())
    if isinstance(values, np.ndarray):
        if values.dtype == np.uint16:  # MATLAB's characters, in a v7.3 file
            return as_names(" ".join("".join(map(chr, row)) for row in np.atleast_2d(values)))
        values = values.ravel().tolist()
    if not isinstance(values, list | tuple | set | frozenset):
        raise InputError(f"cells must name fields, as in ['coefficient'], not hold {values!r}.")
    return frozenset().union(*map(as_names, values))


@dataclass(frozen=True)
class Frame:
    dim: int = 2
    #: Empty if it was not given.
    size: tuple[float, ...] = ()
    periodic: tuple[bool, ...] = (False, False)
    #: The inputs that hold one value a cell.
    cells: frozenset[str] = frozenset()
    #: A cell's sides, in place of `size`.
    spacing: tuple[float, ...] = ()

    @classmethod
    def of(cls, physics: Physics, arrays: Mapping[str, Any], dim: int = 2) -> "Frame":
        """`dim` is the number of axes if `arrays` do not tell."""
        given = {key: arrays[key] for key in frame_keys(physics) if arrays.get(key) is not None}
        size = as_array("size", given.get("size", ())).ravel()
        periodic = as_array("periodic", given.get("periodic", False)).ravel()
        spacing = as_array("spacing", given.get("spacing", ())).ravel()
        told = next(
            (len(values) for values in (size, spacing, periodic) if len(values) in (2, 3)), dim
        )
        stated = as_array("dim", given.get("dim", told)).ravel().tolist()
        if stated not in ([2], [3]):
            raise InputError(f"dim must be 2 or 3, the number of axes, not {given['dim']!r}.")
        dim = int(stated[0])
        count = ("two", "three")[dim - 2]
        if "size" in given and size.size != dim:
            raise InputError(
                f"size must be {count} lengths, ({axis_names(dim, 'L')}), not {size.size}."
            )
        if "spacing" in given and (
            "size" in given or spacing.size not in (1, dim) or not (spacing > 0).all()
        ):
            raise InputError(
                f"spacing must be a cell's side, or its {count} sides, above zero. Give it or "
                "size, and not both."
            )
        if periodic.size not in (1, dim) or not np.isin(periodic, (0, 1)).all():
            raise InputError(f"periodic must be {count} booleans, for {axis_names(dim, '')}.")

        cells = as_names(given.get("cells", ()))
        allowed = [*physics._pointwise_fields(3), "mask"]
        for name in cells - set(allowed):
            raise InputError(
                f"cells names {name!r}, which cannot be given by cell.{suggestion(name, allowed)} "
                f"Choose from {', '.join(allowed)}."
            )
        wraps = tuple(map(bool, np.broadcast_to(periodic, dim)))
        sides = np.resize(spacing, dim if spacing.size else 0)
        return cls(dim, tuple(map(float, size)), wraps, cells, tuple(map(float, sides)))

    def as_keys(self, physics: Physics) -> dict[str, Any]:
        values = vars(self) | {"size": self.size or None, "spacing": self.spacing or None}
        return {key: values[key] for key in frame_keys(physics)}

    def grid(self, nodes: Shape) -> Grid:
        cells = Grid(nodes, periodic=self.periodic).cells
        size = self.size or tuple(n * h for n, h in zip(cells, self.spacing, strict=False))
        return Grid(nodes, size, self.periodic)

    def nodes_round(self, cells: Shape) -> Shape:
        return tuple(n + 1 - wraps for n, wraps in zip(cells, self.periodic, strict=True))

    def canonical_shape(self, name: str, shape: Shape, components: int) -> Shape:
        """The (N, components, *grid) that an array of this shape stands for; 1s if constant."""
        dim, axes, constant = self.dim, axis_names(self.dim), (1,) * self.dim
        if all(length == 1 for length in shape):
            return (1, 1, *constant)
        if components > 1:
            if math.prod(shape) == components:
                return (1, components, *constant)
            if len(shape) - dim in (1, 2) and shape[-dim - 1] == components:
                return (1, *shape)[-dim - 2 :]
            expected = f"(samples, {components}, {axes}) or ({components}, {axes})"
        else:
            by_component = name == "boundary_type" and shape[-1] > 1
            if len(shape) == dim + 2 and (shape[1] == 1 or by_component):
                return shape
            lengths = shape[:-1] if len(shape) > dim and shape[-1] == 1 else shape
            if len(lengths) - dim in (0, 1):
                return ((1, *lengths)[-dim - 1], 1, *lengths[-dim:])
            expected = f"(samples, {axes}) or ({axes})"
        volumes = " For volumes, give dim=3." if dim == 2 and len(shape) > 3 else ""
        raise InputError(
            f"{name} has shape {shape}. It must be {expected}, or one number.{volumes}"
        )

    def extent(self, shapes: Mapping[str, Shape]) -> tuple[int, Shape]:
        """The number of samples and of nodes on which canonical shapes agree."""
        varying = {name: shape for name, shape in shapes.items() if math.prod(shape[2:]) != 1}
        # A mask may be given either way, so it sets the grid only if it is alone.
        setting = {name: shape for name, shape in varying.items() if name != "mask"} or varying
        by_cell = self.cells | {"mask"}
        grids = {
            self.nodes_round(shape[2:]) if name in by_cell else shape[2:]
            for name, shape in setting.items()
        }
        counts, axes = {shape[0] for shape in shapes.values()} - {1}, axis_names(self.dim)
        if not grids:
            raise InputError(f"No field gives the grid. Pass at least one as an ({axes}) array.")
        if len(grids) > 1 or len(counts) > 1:
            listing = ", ".join(
                f"{name} has {shape[0]} of {by(shape[2:])}{' cells' if name in self.cells else ''}"
                for name, shape in varying.items()
            )
            raise InputError(
                f"The fields do not match in samples or grid: {listing}. Give each as (samples, "
                f"{axes}), or as ({axes}) if all samples share it. An input with one value a cell "
                "is one shorter along each axis, and must be named in cells."
            )
        if any(0 in shape for shape in shapes.values()):
            raise InputError("The fields hold no samples. Give at least one.")
        nodes = grids.pop()
        for shape in (nodes, *(shape[2:] for shape in varying.values())):
            check_node_count(shape)
        if not setting.keys() & by_cell:
            check_nodal_shape(nodes)
        return max(counts, default=1), nodes

    def shapes(
        self, physics: Physics, given: Mapping[str, Shape]
    ) -> tuple["Frame", dict[str, Shape]]:
        """Canonical shapes, and a frame that puts optional fields where the coefficient is."""
        components = field_components(physics, self.dim)
        states = {
            name: shape_at_points(name, field, given[name], self.dim, name in self.cells)
            for name, field in history_of(physics).items()
            if name in given
        }
        # Where a field lies along two axes, one along the first alone has a number for each sample.
        gridded = any(sum(n > 1 for n in s[-self.dim :]) > 1 for s in given.values())

        def canonical(name: str, shape: Shape) -> Shape:
            count, listed = components.get(name, 1), len(shape) not in (0, self.dim)
            if count == 1 and gridded and listed and math.prod(shape) == shape[0] > 0:
                return (shape[0], 1, *(1,) * self.dim)
            return self.canonical_shape(name, shape, count)

        shapes = {name: states.get(name) or canonical(name, shape) for name, shape in given.items()}
        if "boundary_type" in given and self._typed_by_component(given, shapes, components):
            shapes["boundary_type"] = (1, *given["boundary_type"])
        cells = self.cells.union(states)
        optional = physics._optional_fields(self.dim).keys() & shapes.keys()
        if cells & (conductivities := {"coefficient", *optional & set(BY_AXIS)}):
            cells |= conductivities
        if "coefficient" in cells and "coefficient" in shapes:
            like = optional & {"poisson_ratio", "thermal_strain"}
            cells |= {name for name in like if shapes[name][2:] == shapes["coefficient"][2:]}
        return replace(self, cells=cells), shapes

    def _typed_by_component(
        self, given: Mapping[str, Shape], shapes: Mapping[str, Shape], components: Mapping[str, int]
    ) -> bool:
        """Whether a `boundary_type` of (components, *grid) has no sample axis."""
        types, count = given["boundary_type"], components["boundary"]
        if count == 1 or len(types) != self.dim + 1 or types[0] != count:
            return False
        samples = max((s[0] for name, s in shapes.items() if name != "boundary_type"), default=1)
        beside = types in (given.get("boundary"), given.get("point_load"))
        if samples not in (1, count) or (samples == 1 and beside):
            return True
        raise InputError(
            f"boundary_type has shape {types}, which may be {count} samples or a type for each "
            f"component. Give it as {(1, *types)} for the components, or as "
            f"{(count, 1, *types[1:])} for the samples."
        )
