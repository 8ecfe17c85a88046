"""`dcrm effective`: from an image to a number between two bounds."""

import json
import warnings
from argparse import Namespace
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

from dcrm._api.effective.material import load_names
from dcrm._api.effective.phases import hold_a_stiffness
from dcrm._api.effective.properties import effective
from dcrm._api.loading import load
from dcrm._api.predict import Surrogate
from dcrm._api.results import Result
from dcrm._api.solver import check_tolerance
from dcrm._api.storage import name_of_physics, refuse_family
from dcrm._cli import each
from dcrm._cli.batch import PICTURES, check_output, check_outputs_are_new, check_strictly
from dcrm._cli.options import physics_if_named, reading_from
from dcrm._files import writers
from dcrm._files.dataset import Dataset, field_names
from dcrm._files.stored import blamed_on
from dcrm._grid.energy.closed_forms import is_conduction, is_hooke
from dcrm._grid.grid import Grid, by
from dcrm._grid.intake.footprint import Footprint, of_effective, property_name, tries_float32
from dcrm._grid.intake.materials import Materials
from dcrm._support.atomic import replacing
from dcrm._support.errors import AccuracyWarning, InputError, warn
from dcrm.physics import Elasticity, Physics, Poisson

FORMAT_VERSION = 1
_FIELDS = ("solution", "flux")
_CURVE = ("mean_stress", "force")
_COLUMNS = (
    "effective",
    "lower",
    "upper",
    "tortuosity",
    "expansion",
    "iterations",
    "axis",
    "cells",
    "spacing",
)


def run(options: Namespace) -> None:
    batch = each.is_asked(options)
    if batch and options.output is None:
        raise InputError("A batch writes a row for each input. Name the table, as in -o all.csv.")
    suffixes = {
        "output": (".csv" if batch else ".json",),
        "field": writers.SUFFIXES,
        "picture": PICTURES,
    }
    for name in filter(vars(options).get, suffixes):
        check_output(vars(options)[name], suffixes[name])
    if options.axis is None and not options.tensor:
        raise InputError(
            "Give either an axis (--axis x), for the value between two faces, or --periodic."
        )
    check_tolerance(options.tolerance)
    physics, _ = _physics(options)
    if batch:
        outputs = {"output": None, "field": options.field, "picture": options.picture}
        columns = _COLUMNS + (_CURVE if "strain" in options else ())
        return each.run(options, _row, field_names(physics, materials=True), columns, outputs)
    result, notes = _compute(options)
    for index in range(len(result.iterations)):
        heading = f"Sample {index}: " if len(result.iterations) > 1 else ""
        print(heading + _summary(result, index, physics, options))
    for note in notes:
        warn(note)
    return check_strictly(options, result)


def _physics(options: Namespace) -> tuple[Physics, Surrogate | None]:
    if options.model is not None:
        refuse_family(Path(options.model))
    model = None if options.model is None else load(options.model)
    solid = hold_a_stiffness(vars(options).get("materials_file", {}).get("materials"))
    default = model.physics if model else Elasticity() if solid else Poisson()
    return physics_if_named(options) or default, model


def _row(options: Namespace) -> dict[str, Any]:
    result, notes = _compute(options)
    for note in notes:
        warn(note)
    row = {name: values.squeeze() for name, values in result.items() if name in _COLUMNS + _CURVE}
    row |= {"converged": result.converged.all()} if "converged" in result else {}
    return row | {
        "axis": result.axis or "",
        "cells": by(result.grid),
        "spacing": by(result.spacing),
    }


def _compute(options: Namespace) -> tuple[Result, list[str]]:
    """Writes the outputs. Gives the result, with a sample axis, and the solve's warnings."""
    physics, model = _physics(options)
    dataset = Dataset(options.inputs, physics, reading_from(options), materials=True)
    outputs = list(filter(None, [options.output, options.field, options.picture]))
    check_outputs_are_new(outputs, dataset.files)
    print(dataset.account())
    field, blamed = bool(options.field or options.picture), options.inputs[0]
    with blamed_on(blamed):
        footprint(physics, dataset, options, field).require(vars(options).get("room"))
    arrays = dataset.whole()
    if (
        cells := arrays.get("coefficient", arrays.get("mask"))
    ) is not None and cells.ndim <= arrays["dim"]:
        arrays |= {name: arrays[name][None] for name in arrays.keys() & {"coefficient", "mask"}}
    arrays["periodic"] = options.tensor
    given = {
        name: vars(options)[name]
        for name in ("axis", "grips", "sides", "scheme", "bracket", "tolerance")
    }
    given |= vars(options).get("materials_file", {})
    if "strain" in options:  # a row for each, whatever their number
        given["strain"] = [row if options.tensor or row[1:] else row[0] for row in options.strain]

    with (
        ExitStack() as stack,
        warnings.catch_warnings(record=True, action="always", category=AccuracyWarning) as caught,
    ):
        # An output that cannot be written is found out before the work rather than after it.
        scratch = {path: stack.enter_context(replacing(path)) for path in outputs}
        with blamed_on(blamed):
            result = effective(
                **arrays, **given, physics=physics, model=model, field=field, progress=True
            )
        notes = list(dict.fromkeys(str(item.message) for item in caught))
        grid = Grid(tuple(n + 1 for n in result.grid), arrays["size"])
        if options.output:
            record = _record(options, physics, result, grid) | {"notes": notes}
            scratch[options.output].write_text(json.dumps(record, indent=2) + "\n", "utf-8")
        loads = load_names(physics, grid.dim) if options.tensor else []
        loads = list(map(str, range(len(options.strain)))) if "strain" in options else loads
        if options.field:
            fields = _by_load(result, loads) if loads else {k: result[k] for k in _FIELDS}
            writers.write(
                scratch[options.field], [fields], len(result.iterations), grid, dataset.placement
            )
        if options.picture:
            shown = (arrays.get("coefficient", 1) * arrays.get("mask", 1))[0]
            load = (-1 if "strain" in options else 0,) if loads else ()
            solution, flux = (result[name][0, *load] for name in _FIELDS)
            figure = _picture(shown, solution, flux, grid, options)
            figure.savefig(scratch[options.picture], dpi=110)
    return result, notes


def footprint(physics: Physics, dataset: Dataset, options: Namespace, field: bool) -> Footprint:
    """From the header alone. With no materials to say so, it may have voids, which need less."""
    cells, materials = dataset.largest.cells, Materials(dataset.reading.materials)
    single = tries_float32(physics, cells, options.tolerance) and "expansion" not in materials.names
    return of_effective(
        physics,
        cells,
        single=single,
        periodic=options.tensor,
        voids=materials.has_void or not materials.names,
        field=field,
        inputs=len(dataset) * (8 * max(1, len(materials.varying)) + 1),
    )


def _record(options: Namespace, physics: Physics, result: Result, grid: Grid) -> dict[str, Any]:
    def plain(values: np.ndarray) -> Any:
        values = np.where(np.isfinite(values), values.astype(object), None)  # type: ignore[call-overload]
        return values.tolist() if len(values) > 1 else values.tolist()[0]

    conducts, solid = is_conduction(physics), property_name(physics, grid.dim) == "stiffness"
    strains = {"strain": options.strain} if "strain" in options else {}
    return {name: plain(values) for name, values in result.items() if name not in _FIELDS} | {
        **strains,
        "physics": "poisson"
        if conducts
        else "elasticity"
        if is_hooke(physics)
        else name_of_physics(physics),
        "scheme": options.scheme or ("volumes" if conducts and "lower" in result else "nodes"),
        "bracket": options.bracket,
        "axis": result.axis,
        "grips": None if not solid or options.tensor else [options.grips[0], options.grips[-1]],
        "sides": None if options.tensor else options.sides,
        "cells": grid.cells,
        "size": grid.size,
        "spacing": grid.spacing,
        "format_version": FORMAT_VERSION,
    }


def _by_load(result: Result, loads: list[str]) -> dict[str, np.ndarray]:
    return {
        f"{name}_{load}": result[name][:, k] for name in _FIELDS for k, load in enumerate(loads)
    }


def _picture(
    coefficient: np.ndarray, solution: np.ndarray, flux: np.ndarray, grid: Grid, options: Namespace
) -> Any:
    from dcrm._report.plots import row_figure

    titles = ["conductivity", "potential", "|flux|"]
    if solution.ndim > grid.dim:
        solution, at = (
            np.linalg.norm(solution, axis=0),
            "the last" if "strain" in options else "unit",
        )
        titles = ["Young's modulus", f"|displacement| at {at} strain", "|stress|"]
    labelled = "materials_file" in options
    titles[0], solid = ("label", flux.any(0)) if labelled else (titles[0], coefficient > 0)
    fields = dict(zip(titles, (coefficient, solution, np.linalg.norm(flux, axis=0)), strict=True))
    return row_figure({k: np.where(solid, v, np.nan) for k, v in fields.items()}, grid.size)


def _summary(result: Result, sample: int, physics: Physics, options: Namespace) -> str:
    values, dim = {name: each[sample] for name, each in result.items()}, len(result.grid)
    title = f"Effective {property_name(physics, dim)} of {by(result.grid)} cells"
    named = " (the slices' axis)" if options.axis == "slices" else ""
    where = (
        f", periodic ({', '.join(load_names(physics, dim))})"
        if options.tensor
        else f" along {result.axis}{named}"
    )
    lines = [f"{title}{where}:"]
    if "effective" in values and options.tensor:
        lines += ["  " + _numbers(row) for row in values["effective"]]
    elif "effective" in values:
        lines[0] += f" {values['effective']:.6g}"
    for strain, stress in zip(
        vars(options).get("strain", ()), values.get("mean_stress", ()), strict=True
    ):
        lines.append(
            f"{'mean stress:':<25}{_numbers(stress)}  at the strain {by(strain)}".replace(
                " x ", " "
            )
        )
    whose = " (continuum)" if options.bracket else ""
    for name in ("lower", "upper", "tortuosity", "expansion"):
        if name in values:
            label = f"{name} bound{whose}" if name in ("lower", "upper") else name
            lines.append(f"{label + ':':<25}{_numbers(values[name])}")
    return "\n".join([*lines, f"{'spacing:':<25}{by(result.spacing)}"])


def _numbers(values: np.ndarray) -> str:
    return " ".join(f"{value:<12.7g}" for value in np.ravel(values)).rstrip()
