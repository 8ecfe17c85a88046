"""`Result.save` and `Result.plot`."""

import json
import math
import re
from collections.abc import Mapping
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np

from dcrm._files import vtk, writers
from dcrm._grid.grid import Grid
from dcrm._grid.intake.frame import as_array
from dcrm._grid.parts.part import Part
from dcrm._grid.parts.surfaces import PREFIX
from dcrm._support.atomic import replacing, write_text
from dcrm._support.errors import InputError
from dcrm._support.ownership import check_replaceable
from dcrm._support.result import Result

PICTURES = (".png", ".pdf", ".svg")
SURFACE = ".vtp"
#: Of the JSON.
FORMAT_VERSION = 1


def check_output(path: Path, suffixes: tuple[str, ...]) -> None:
    """Refuse an output before the work is done, for its suffix or for what it would replace."""
    check_suffix(path, suffixes)
    check_replaceable(path)


def check_suffix(path: Path, suffixes: tuple[str, ...]) -> None:
    if path.suffix.lower() not in suffixes:
        raise InputError(f"{path} cannot be written. End its name with {', '.join(suffixes)}.")


def save(result: Result, path: Path, notes: list[str] | None = None) -> None:
    """`notes` are any warnings, for the JSON."""
    check_output(path, (".json", *writers.SUFFIXES, SURFACE, *PICTURES))
    if path.suffix.lower() in PICTURES:
        plot(result, path)
        return
    if path.suffix.lower() == SURFACE:
        _save_surface(result, path)
        return
    (numbers, fields), context, grid = split(result), result._context, grid_of(result)
    if path.suffix.lower() == ".json":
        where = {"axis": result.axis, "cells": grid.cells, "size": grid.size}
        record = plain(numbers) | dict(context.record) | where | {"spacing": grid.spacing}
        record |= {"format_version": FORMAT_VERSION} | ({} if notes is None else {"notes": notes})
        write_text(path, json.dumps(record, indent=2) + "\n")
        return
    for_vtk, arrays = path.suffix.lower() in writers.VTK, {}
    if for_vtk and "stress" in fields:  # an effective property has it under both names
        fields.pop("flux", None)
    for name, values in fields.items():
        for entries in product(*map(enumerate, context.loads)):
            suffixes = filter(None, (suffix for _, suffix in entries))
            chosen: tuple[Any, ...] = (slice(None), *(place for place, _ in entries))
            arrays["_".join([name, *suffixes])] = values[chosen]
    count = math.prod(np.shape(next(iter(result.values())))[: context.sample_axes])
    for name, values in _flattened(numbers).items():
        arrays[name] = values.reshape(count, -1) if for_vtk and values.ndim > 2 else values
    if for_vtk and "trajectory" in arrays:  # a series would take its columns for the steps
        arrays.pop("resultants", None)
    if not for_vtk:  # surfaces that differ among the samples have no one array
        others = {name: result[name] for name in result.keys() - numbers.keys() - fields.keys()}
        for name, values in _flattened(others).items():
            if not isinstance(values, list):
                array = as_array(name, values)
                arrays[name] = array.reshape(count, *array.shape[context.sample_axes :])
    if for_vtk or context.record:
        arrays |= writers.to_threshold_by(context.inputs, count)
    writers.write(path, [arrays], count, grid, context.placement, context.duration)


def first_surface(result: Result) -> dict[str, np.ndarray]:
    """The first sample's, in the grid's coordinates and by the rest of their names."""
    context, surface = result._context, {}
    for name in (name for name in result if name.startswith(PREFIX) and "surface_facets" in result):
        values = result[name]
        for _ in range(context.sample_axes):
            values = values[0]
        surface[name.removeprefix(PREFIX)] = as_array(name, values)
    if surface:
        surface["points"] = (
            surface["points"] - Part.of(None, context.placement, len(result.grid)).origin
        )
    return surface


def _save_surface(result: Result, path: Path) -> None:
    if not (surface := first_surface(result)):
        raise InputError("This result has no surface. Solve with a distance or with conditions.")
    with replacing(path) as scratch:
        vtk.write_surface(scratch, surface, result._context.placement)


def plot(result: Result, path: Path | None) -> Any:
    from dcrm._report.plots import save_figure
    from dcrm._report.result_figure import result_figure

    if path is not None:
        check_output(path, PICTURES)
    figure = result_figure(result, *split(result), first_surface(result), grid_of(result))
    if path is not None:
        save_figure(figure, path)
    return figure


def grid_of(result: Result) -> Grid:
    periodic = result._context.periodic or (False,) * len(result.grid)
    nodes = tuple(n + 1 - wraps for n, wraps in zip(result.grid, periodic, strict=True))
    return Grid(nodes, tuple(np.multiply(result.grid, result.spacing).tolist()), periodic)


def split(result: Result) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """Its numbers and its fields, as arrays with one axis for the samples."""
    context, nodes = result._context, grid_of(result).shape

    def with_samples(name: str, values: Any) -> Any:
        if isinstance(values, dict):
            return {key: with_samples(name, each) for key, each in values.items()}
        array, axes = as_array(name, values), context.sample_axes
        return array.reshape(math.prod(array.shape[:axes]), *array.shape[axes:])

    arrays = {
        name: with_samples(name, values)
        for name, values in result.items()
        if not (name.startswith(PREFIX) and "surface_facets" in result)
        and not (name == "state" and isinstance(values, dict))
    }
    names = context.fields or [
        k for k, v in arrays.items() if np.shape(v)[1:][-len(nodes) :] == nodes
    ]
    fields = {name: arrays.pop(name) for name in names if name in arrays}
    return arrays, fields


def plain(values: Any) -> Any:
    """One sample needs no list, and JSON has no infinity."""
    if isinstance(values, dict):
        return {str(key): plain(each) for key, each in values.items()}
    cells = values.astype(object)
    cells[~np.isfinite(values)] = None
    listed = cells.tolist()
    return listed[0] if len(listed) == 1 else listed


def _flattened(numbers: Mapping[str, Any]) -> dict[str, np.ndarray]:
    flat: dict[str, np.ndarray] = {}
    for name, values in numbers.items():
        if isinstance(values, dict):
            flat |= {re.sub(r"[^\w.-]", "_", f"{name}_{key}"): v for key, v in values.items()}
        else:
            flat[name] = values
    return flat
