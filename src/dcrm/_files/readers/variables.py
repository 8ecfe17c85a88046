"""Variables that follow the CF conventions, in NetCDF and HDF5: packing, axes and coordinates."""

import posixpath
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from dcrm._files.options import Reading, option
from dcrm._files.readers.coordinates import axis_of, geometry, is_angle, metres_in, unit_in_name
from dcrm._files.stored import EVERYTHING, Contents, Stored, quoted
from dcrm._grid.grid import AXES, check_node_count
from dcrm._support.errors import InputError

_UNDERSTOOD = {"scale_factor", "add_offset", "_FillValue", "missing_value", "_Unsigned", "units"}
_UNDERSTOOD |= {"valid_min", "valid_max", "valid_range", "DIMENSION_LIST", "DIMENSION_LABELS"}
# The axis that a coordinate runs along, by its CF standard name or its unit.
_AXIS_MARKS = (
    r"projection_x_coordinate|(grid_)?longitude|degrees?_?e(ast)?",
    r"projection_y_coordinate|(grid_)?latitude|degrees?_?n(orth)?",
    r"depth|height|altitude",
)
# Attributes that describe a file and not its problem: versions, dates, and ACDD's extents.
_DESCRIPTIVE = re.compile(
    r"(.*[-_. ]|.*[a-z](?=[A-Z]))?(?i:version|revision)([-_. ].*)?|"
    r"(?i:(geospatial|time_coverage|date)_.*|(south|north|east|west)ernmost_.*|"
    r"(creation|modification)_(date|time)|created|date|timestamp|conventions|id|uuid|"
    r"processing_level)"
)
# A variable's attributes in which programs commonly state the sides of a cell or of the domain.
_SIDES = re.compile(
    r"d[xyz]|size|(grid_?)?spacing|resolution|(voxel|pixel|cell|element)_?(size|spacing)\w*",
    re.IGNORECASE,
)


@dataclass(frozen=True)
class Variable:
    shape: tuple[int, ...]
    #: Takes one slice for each axis, and returns the values as the file stores them.
    packed: Callable[[tuple[slice, ...]], Any]
    attributes: Mapping[str, Any]
    #: Each axis' name, or "", and its coordinates' variable.
    dimensions: tuple[tuple[str, "Variable | None"], ...] = ()
    #: What NetCDF stores where no value was written, if the variable has no `_FillValue`.
    default_fill: float | None = None

    def text(self, name: str) -> str:
        value = self.attributes.get(name, "")
        if isinstance(value, np.ndarray) and value.size == 1:
            value = value.item()
        return value.decode(errors="replace") if isinstance(value, bytes) else str(value)

    def numbers(self, name: str) -> list[Any]:
        """Return an attribute's numbers, even if they were written as text."""
        values = np.ravel(self.attributes.get(name, []))
        if values.dtype.kind in "SU":
            return [*map(float, re.findall(r"-?[\d.]+(?:[eE][-+]?\d+)?", self.text(name)))]
        return list(values)

    @property
    def marks_gaps(self) -> bool:
        marks = "_FillValue", "missing_value", "valid_min", "valid_max", "valid_range"
        return any(name in self.attributes for name in marks)

    def unpacked(self, values: np.ndarray) -> np.ndarray:
        """Return packed values with their scale and offset applied, and NaN for missing ones."""
        if (stored_type := values.dtype).kind not in "iuf":
            return values
        if self.text("_Unsigned").lower() == "true":
            values = values.view(stored_type.str.replace("i", "u"))
        packed = values

        def given(name: str) -> np.ndarray:
            numbers = np.array(self.numbers(name))
            has_stored_type = numbers.dtype.str[1:] == stored_type.str[1:]
            return numbers.astype(packed.dtype) if has_stored_type else numbers

        for scale in self.numbers("scale_factor"):
            values = values * np.float64(scale)
        for offset in self.numbers("add_offset"):
            values = values + np.float64(offset)

        marks = [*given("_FillValue"), *given("missing_value")]
        if "_FillValue" not in self.attributes and self.default_fill is not None:
            marks.append(self.default_fill)
        missing = np.zeros(packed.shape, bool)
        for mark in marks:
            missing |= packed == (stored_type.type(mark) if stored_type.kind == "f" else mark)
        ends = given("valid_range")
        bounds: list[Any] = [(np.less, low) for low in [*ends[:1], *given("valid_min")]]
        bounds += [(np.greater, high) for high in [*ends[1:], *given("valid_max")]]
        for beyond, bound in bounds:
            # A real bound on packed integers is in the unpacked values' units.
            real = stored_type.kind != "f" and bound.dtype.kind == "f"
            missing |= beyond(values if real else packed, bound)
        return np.where(missing, np.nan, values) if missing.any() else values


def add(contents: Contents, name: str, variable: Variable, reading: Reading) -> None:
    """Add a variable as (other axes, x, y, z), each rising, if its axes can be told."""
    remarks = _remarks(variable)
    order, falling = list(range(len(variable.shape))), []
    facts: dict[str, Any] = {}
    dims = _grid_axes(variable)
    _add_spare(contents, name, variable, dims)
    if dims:
        if not reading.transpose:  # which states the order itself
            order = [k for k in order if k not in dims] + dims
        dims = [k for k in order if k in dims]
        remarks.append(f"axes {quoted(variable.dimensions[k][0] for k in dims)}")
        try:
            check_node_count([variable.shape[k] for k in dims])
            facts, reversed_dims = _grid(variable, dims, reading)
        except InputError as error:
            shape = tuple(variable.shape[k] for k in order)
            contents.arrays[name] = Stored.broken(f"{name!r}: {error}", shape)
            return
        falling = [order.index(k) for k in reversed_dims]
    elif any(label for label, _ in variable.dimensions) and len(order) > 1:
        remarks.append(f"axes {quoted(label for label, _ in variable.dimensions)}, in that order")
    # Labels and boundary values may be NaN where they do not apply.
    may_be_nan = name in (reading.keys.get(field, field) for field in ("solution", "boundary"))
    may_be_nan |= variable.default_fill is None or variable.marks_gaps or "nan" in reading.ignore

    def load(part: slice) -> np.ndarray:
        index = tuple(part if k == order[0] else EVERYTHING for k in range(len(order)))
        packed = np.asarray(variable.packed(index))
        # Unwritten values become NaN and are masked, which would hide a NaN that is an error.
        if not may_be_nan and packed.dtype.kind == "f" and np.isnan(packed).any():
            raise InputError(
                f"{name!r} holds NaN, and declares no missing values. If NaN stands for no data, "
                f"give {option('ignore', 'nan')} to leave those cells out."
            )
        return np.flip(variable.unpacked(packed).transpose(order), tuple(falling))

    stored = Stored(
        tuple(variable.shape[k] for k in order),
        load,
        gaps=variable.marks_gaps or variable.default_fill is not None,
        **facts,
    )
    contents.arrays[name] = stored.but(
        *remarks, *(["reversed where coordinates fall"] if falling else [])
    )
    if not stored.spacing:  # as keys, they are used or refused like any other number in the file
        sides = filter(_SIDES.fullmatch, variable.attributes)
        add_attributes(contents, {key: variable.attributes[key] for key in sides}, f"{name}/")


def _remarks(variable: Variable) -> list[str]:
    """Return what the account says about a variable's attributes."""
    remarks = [
        f"{verb} {value:g}"
        for verb, key in (("times", "scale_factor"), ("plus", "add_offset"))
        for value in variable.numbers(key)
    ]
    if variable.marks_gaps:
        remarks.append("missing values masked")
    elif variable.default_fill is not None:
        remarks.append("any unwritten values masked")
    if "units" in variable.attributes:
        remarks.append(f"in {variable.text('units')!r}, not converted")
    others = [
        key
        for key in variable.attributes
        if key not in _UNDERSTOOD and key[:1] != "_" and not key.startswith("MATLAB_")
    ]
    if others:
        remarks.append(f"attributes {quoted(others)} passed over")
    return remarks


def _grid_axes(variable: Variable) -> list[int]:
    """Return the places of x, y and perhaps z among a variable's axes; or [] if they are unknown.

    Axes whose names and attributes tell nothing are taken in their order, if their coordinates are
    lengths or angles.
    """
    places: dict[int, int] = {}
    spatial = []
    for place, (name, coordinates) in enumerate(variable.dimensions):
        axis = _marked_axis(coordinates) if coordinates else None
        axis = axis_of(name) if axis is None else axis
        if axis is not None:
            places.setdefault(axis, place)
        unit = coordinates.text("units") if coordinates else ""
        if axis is not None or metres_in(unit) or is_angle(unit):
            spatial.append(place)
    if len(places) > 1:
        return [places[axis] for axis in sorted(places)]
    return spatial[-3:] if len(spatial) > 1 else []


def _marked_axis(coordinates: Variable) -> int | None:
    """Return the axis that a coordinate variable's CF attributes give it."""
    if (marked := coordinates.text("axis").lower()) in tuple(AXES):
        return AXES.index(marked)
    texts = [coordinates.text(name).lower() for name in ("standard_name", "units")]
    for axis, marks in enumerate(_AXIS_MARKS):
        if any(re.fullmatch(marks, text) for text in texts):
            return axis
    return 2 if "positive" in coordinates.attributes else None


def _grid(
    variable: Variable, dims: list[int], reading: Reading
) -> tuple[dict[str, Any], list[int]]:
    """Return the facts of `Stored` for these axes, and those of them whose coordinates fall."""
    sides_given = bool(reading.size or reading.spacing)
    coordinates, units, lacking = {}, [], []
    for k in dims:
        name, axis = variable.dimensions[k]
        if axis is None:
            lacking += [name] if variable.shape[k] > 1 else []
            coordinates[k], unit = np.arange(variable.shape[k]), ""
        else:
            coordinates[k] = axis.unpacked(np.asarray(axis.packed((EVERYTHING,))))
            unit = axis.text("units") or unit_in_name(name)
        # An axis of one value has no step, so its unit need not be a length.
        units.append(unit if variable.shape[k] > 1 or metres_in(unit) else "")
    if all(variable.dimensions[k][1] is None for k in dims):
        return {"dim": len(dims)}, []
    if lacking and not sides_given:
        raise InputError(
            f"It has no coordinates along {quoted(lacking)}, but has along its other axes. Give "
            f"the sides with {option('size')} or --spacing."
        )
    facts = geometry(list(coordinates.values()), () if sides_given else units)
    return facts, [k for k, values in coordinates.items() if values[0] > values[-1]]


def _add_spare(contents: Contents, name: str, variable: Variable, dims: list[int]) -> None:
    """Mark as spare this variable and those that it names, where CF says that they are no data."""

    def named(owner: Variable, attribute: str) -> set[str]:
        paths = (posixpath.join("/", name, "..", word) for word in owner.text(attribute).split())
        return {posixpath.normpath(path).lstrip("/").rstrip(":") for path in paths}

    axes = [axis for _, axis in variable.dimensions if axis]
    for owner in (variable, *axes):
        contents.spare |= named(owner, "bounds") | named(owner, "climatology")
    contents.spare |= named(variable, "grid_mapping")
    # Auxiliary coordinates only label the cells, if the grid's axes have coordinates of their own.
    if dims and all(variable.dimensions[k][1] for k in dims):
        contents.spare |= named(variable, "coordinates")
    is_time = (
        " since " in variable.text("units")
        or variable.text("axis").upper() == "T"
        or variable.text("standard_name") in ("time", "forecast_period")
    )
    if is_time or "grid_mapping_name" in variable.attributes:
        contents.spare.add(name)


def add_attributes(contents: Contents, attributes: Mapping[str, Any], prefix: str = "") -> None:
    """Add the numeric attributes as keys, and name the others in the account."""
    words = []
    for name in attributes:
        if not name.startswith(("_", "MATLAB_")):
            if name == "cells" or np.asarray(attributes[name]).dtype.kind in "biuf":
                origin = f"attribute {quoted([prefix + name])}"
                contents.arrays[prefix + name] = Stored.of(attributes[name], origin=origin)
                if _DESCRIPTIVE.fullmatch(name):
                    contents.spare.add(prefix + name)
            else:
                words.append(prefix + name)
    if words:
        contents.notes.append(f"the attributes {quoted(words)}")
