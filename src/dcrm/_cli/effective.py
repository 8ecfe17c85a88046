"""`dcrm effective`: from an image to a number between two bounds."""

import warnings
from argparse import Namespace
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from torch.utils._pytree import tree_map

from dcrm._api.effective.measuring import aim
from dcrm._api.effective.phases import hold_a_stiffness
from dcrm._api.effective.properties import effective
from dcrm._api.loading import load
from dcrm._api.predict import Surrogate
from dcrm._api.results import Result
from dcrm._api.solver import check_tolerance
from dcrm._api.storage import refuse_family
from dcrm._batch.table import Table
from dcrm._cli import each
from dcrm._cli.batch import exit_if_unconverged
from dcrm._cli.options import physics_if_named, reading_from
from dcrm._cli.summary import summary
from dcrm._files import writers
from dcrm._files.dataset import Dataset, field_names
from dcrm._files.stored import blamed_on
from dcrm._grid.energy.closed_forms import is_hooke
from dcrm._grid.grid import by
from dcrm._grid.intake.footprint import Footprint, of_effective, tries_float32
from dcrm._grid.intake.materials import Materials
from dcrm._report.saving import PICTURES, check_suffix, plain, save, split
from dcrm._support.atomic import replacing
from dcrm._support.errors import AccuracyWarning, InputError, warn
from dcrm._support.progress import is_watched
from dcrm.physics import Elasticity, Physics, Poisson
from dcrm.physics._base import history_of

# A batch's table always has these columns, and the others where the options ask for them.
_COLUMNS = ("effective", "lower", "upper", "tortuosity", "expansion", "iterations")
_COLUMNS_OF_THE_GRID = ("axis", "cells", "spacing")
_FURTHER = {
    "inputs": ("porosity", "fractions", "percolating"),
    "strain": ("mean_stress", "force", "failure_load", "von_mises_percentiles"),
    "tensor": ("young_moduli", "shear_moduli", "poisson_ratios"),
    "apparent": ("young_moduli", "shear_moduli", "poisson_ratios"),
    "subvolumes": ("subvolumes",),
}
# The options that `effective` takes as they are.
_PASSED = ["apparent", "grips", "sides", "scheme", "bracket", "tolerance", "subvolumes"]
_PASSED += ["failure_volume", "failure_strain"]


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
        check_suffix(vars(options)[name], suffixes[name])
    if not (options.axis or options.tensor or options.apparent):
        raise InputError(
            "Give either an axis (--axis x), for the value between two faces; or for a whole "
            "tensor, --periodic or --apparent mixed."
        )
    check_tolerance(options.tolerance)
    physics, _ = _physics(options)
    if batch:
        outputs = {"output": None, "field": options.field, "picture": options.picture}
        asked = [
            name for key, names in _FURTHER.items() if vars(options).get(key) for name in names
        ]
        states = [f"mean_{name}" for name in history_of(physics)]
        asked += ["yield_stress", *states] if states else []
        table = partial(
            Table,
            columns=[*_COLUMNS, *_COLUMNS_OF_THE_GRID, *asked],
            optional=[name for names in _FURTHER.values() for name in names],
        )
        return each.run(
            options, _row, [physics], field_names(physics, materials=True), table, outputs
        )
    result, notes = _compute(options)
    for index in range(count := len(result.iterations)):
        print((f"Sample {index}: " if count > 1 else "") + summary(result, index, physics, options))
    for note in notes:
        warn(note)
    return exit_if_unconverged(result)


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
    row = {
        name: plain(values) if isinstance(values, dict) else values.squeeze()
        for name, values in split(result)[0].items()
    }
    row |= {"converged": result.converged.all()} if "converged" in result else {}
    return row | {
        "axis": result.axis or "",
        "cells": by(result.grid),
        "spacing": by(result.spacing),
    }


def _compute(options: Namespace) -> tuple[Result, list[str]]:
    """Writes the outputs. Gives the result, with a sample axis, and the solve's warnings."""
    (physics, model), reading = _physics(options), reading_from(options)
    if reading.materials and "materials_file" in options:
        raise InputError("--materials-file gives all the materials. Leave the other options out.")
    dataset = Dataset(options.inputs, physics, reading, materials=True)
    outputs = list(filter(None, [options.output, options.field, options.picture]))
    print(dataset.account())
    field, blamed = bool(options.field or options.picture), options.inputs[0]
    with blamed_on(blamed):
        footprint(physics, dataset, options, field).require(vars(options).get("room"))
    arrays = dataset.whole("kept" if reading.materials or "materials_file" in options else "mapped")
    if (
        cells := arrays.get("coefficient", arrays.get("mask"))
    ) is not None and cells.ndim <= arrays["dim"]:
        arrays |= {name: arrays[name][None] for name in arrays.keys() & {"coefficient", "mask"}}
    arrays["periodic"] = options.tensor
    given = {name: vars(options)[name] for name in _PASSED if name not in arrays}
    given |= {"materials": reading.materials} if "coefficient" in arrays else {}
    given |= vars(options).get("materials_file", {})
    given["axis"] = options.axis if not options.axis or options.axis[1:] else options.axis[0]
    if "strain" in options:  # a row for each, whatever their number
        given["strain"] = [row if row[1:] or not options.axis else row[0] for row in options.strain]

    with (
        ExitStack() as stack,
        warnings.catch_warnings(record=True, action="always", category=AccuracyWarning) as caught,
    ):
        # An output that cannot be written is found out before the work rather than after it.
        scratch = [stack.enter_context(replacing(path)) for path in outputs]
        with blamed_on(blamed):
            result = effective(
                **arrays, **given, physics=physics, model=model, field=field, progress=is_watched()
            )
        if not result._context.sample_axes:  # the coefficient was one number
            with_axis = Result(tree_map(lambda values: np.asarray(values)[None], dict(result)))
            context = replace(result._context, sample_axes=1)
            result = with_axis._on(result.grid, result.spacing, result.axis, context)
        for path in scratch:
            save(result, path, [*dict.fromkeys(str(item.message) for item in caught)])
    return result, [*dict.fromkeys(str(item.message) for item in caught)]


def footprint(physics: Physics, dataset: Dataset, options: Namespace, field: bool) -> Footprint:
    """From the header alone. With no materials to say so, it may have voids, which need less."""
    cells, materials = dataset.largest.cells, Materials(dataset.reading.materials)
    strains, axes = len(vars(options).get("strain", ())), options.axis or [None]
    tolerance = aim(options.tolerance, is_hooke(physics) and strains > 0)
    return of_effective(
        physics,
        cells,
        single=tries_float32(physics, cells, tolerance) and "expansion" not in materials.names,
        load=options.apparent or ("periodic" if options.tensor else "axis"),
        voids=materials.has_void or not materials.names,
        field=field,
        tests=len(cells) if "all" in axes else len({*axes}),
        strains=strains,
        inputs=len(dataset) * (8 * max(1, len(materials.varying)) + 2),
    )
