"""Variables that follow the CF conventions, in NetCDF and HDF5: named axes and coordinates."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from dcrm._files.options import Reading
from dcrm._files.readers.coordinates import axis_of, doubts_about_units, geometry
from dcrm._files.stored import EVERYTHING, Contents, Stored, quoted
from dcrm._grid.grid import AXES, check_node_count
from dcrm._support.errors import InputError

_UNDERSTOOD = {"scale_factor", "add_offset", "_FillValue", "missing_value", "_Unsigned", "units"}
_UNDERSTOOD |= {"valid_min", "valid_max", "valid_range", "DIMENSION_LIST", "DIMENSION_LABELS"}


@dataclass(frozen=True)
class Variable:
    shape: tuple[int, ...]
    #: Takes one index for each axis, and gives the values unpacked, with NaN for missing ones.
    index: Callable[[tuple[slice, ...]], Any]
    attributes: Mapping[str, Any]
    #: Each axis' name, or "", and its coordinates' variable.
    dimensions: tuple[tuple[str, "Variable | None"], ...] = ()
    #: Whether values that were never written count as missing, though it marks no gaps.
    has_default_fill: bool = False

    def text(self, name: str) -> str:
        value = self.attributes.get(name, "")
        return value.decode(errors="replace") if isinstance(value, bytes) else str(value)

    def numbers(self, name: str) -> list[Any]:
        return list(np.ravel(self.attributes.get(name, [])))

    @property
    def marks_gaps(self) -> bool:
        marks = "_FillValue", "missing_value", "valid_min", "valid_max", "valid_range"
        return any(name in self.attributes for name in marks)


def add(contents: Contents, name: str, variable: Variable, reading: Reading) -> None:
    """Add a variable as (other axes, x, y, z), each rising, if its axes' names tell them."""
    remarks = [
        f"{verb} {value:g}"
        for verb, key in (("times", "scale_factor"), ("plus", "add_offset"))
        for value in variable.numbers(key)
    ]
    remarks += ["missing values masked"] if variable.marks_gaps else []
    if "units" in variable.attributes:
        remarks.append(f"in {variable.text('units')!r}, not converted")
    others = [
        key
        for key in variable.attributes
        if key not in _UNDERSTOOD and key[:1] != "_" and not key.startswith("MATLAB_")
    ]
    if others:
        remarks.append(f"attributes {quoted(others)} passed over")

    order, falling = list(range(len(variable.shape))), []
    facts: dict[str, Any] = {}
    places = _places(variable)
    if len(places) > 1:
        dims = [places[axis] for axis in sorted(places)]
        if not reading.transpose:  # which states the order itself
            order = [k for k in order if k not in dims] + dims
        dims = [k for k in order if k in dims]
        remarks.append(f"axes {quoted(variable.dimensions[k][0] for k in dims)}")
        facts, axes = {"dim": len(dims)}, [variable.dimensions[k][1] for k in dims]
        try:
            check_node_count([variable.shape[k] for k in dims])
            if None not in axes:
                coordinates = [axis.index((EVERYTHING,)) for axis in axes if axis]
                units = [axis.text("units") for axis in axes if axis]
                facts = geometry(coordinates, units)
                falling = [
                    order.index(k) for k, c in zip(dims, coordinates, strict=True) if c[0] > c[-1]
                ]
                contents.doubts += [
                    d for d in doubts_about_units(units) if d not in contents.doubts
                ]
        except InputError as error:
            shape = tuple(variable.shape[k] for k in order)
            contents.arrays[name] = Stored.broken(f"{name!r}: {error}", shape)
            return
    elif any(label for label, _ in variable.dimensions) and len(order) > 1:
        remarks.append(f"axes {quoted(label for label, _ in variable.dimensions)}, in that order")

    def load(part: slice) -> np.ndarray:
        index = tuple(part if k == order[0] else EVERYTHING for k in range(len(order)))
        return np.flip(variable.index(index).transpose(order), tuple(falling))

    stored = Stored(
        tuple(variable.shape[k] for k in order),
        load,
        gaps=variable.marks_gaps or variable.has_default_fill,
        **facts,
    )
    contents.arrays[name] = stored.but(
        *remarks, *(["reversed where coordinates fall"] if falling else [])
    )


def _places(variable: Variable) -> dict[int, int]:
    """For each of x, y and z that is named, its place among the variable's axes."""
    places: dict[int, int] = {}
    for place, (name, coordinates) in enumerate(variable.dimensions):
        marked = coordinates.text("axis").lower() if coordinates else ""
        axis = AXES.index(marked) if marked in tuple(AXES) else axis_of(name)
        if axis is not None:
            places.setdefault(axis, place)
    return places


def add_attributes(contents: Contents, attributes: Mapping[str, Any], prefix: str = "") -> None:
    """A file's or a group's numbers are keys too."""
    words = []
    for name in attributes:
        if not name.startswith(("_", "MATLAB_")):
            if name == "cells" or np.asarray(attributes[name]).dtype.kind in "biuf":
                origin = f"attribute {quoted([prefix + name])}"
                contents.arrays[prefix + name] = Stored.of(attributes[name], origin=origin)
            else:
                words.append(prefix + name)
    if words:
        contents.notes.append(f"the attributes {quoted(words)}")
