"""From a command's parsed arguments to the objects that they describe."""

import argparse
import dataclasses

import yaml
from pydantic import ValidationError

from dcrm._api import storage
from dcrm._files.options import Reading
from dcrm._grid.intake.materials import PowerLaw
from dcrm._solvers.schedule import Schedule
from dcrm._support.errors import InputError, describe
from dcrm.physics import Physics


def reading_from(options: argparse.Namespace) -> Reading:
    values = {f.name: getattr(options, f.name) for f in dataclasses.fields(Reading)}
    for name in ("keys", "constants", "edges", "materials"):
        pairs, values[name] = values[name], dict(values[name])
        for key, value in pairs:
            if values[name][key] != value:
                raise InputError(f"--{name} gives {key} twice. Keep one of them.")
    if options.density and not options.power_law:
        raise InputError("--density gives the density for a power law. Give --power-law too.")
    if options.power_law:
        (scale, exponent), (slope, intercept) = options.power_law, options.density or (1.0, 0.0)
        values["materials"] = PowerLaw(scale, exponent, slope, intercept, values["materials"])
    try:
        return Reading(**values)
    except ValidationError as error:
        raise InputError(f"--{describe(error, '')}") from error


def schedule_from(options: argparse.Namespace, physics: Physics) -> Schedule:
    rows = vars(options).get("load_path")
    return Schedule.of(physics, options.steps, rows and [factor for row in rows for factor in row])


def physics_if_named(options: argparse.Namespace) -> Physics | None:
    if options.physics is None and options.parameters:
        raise InputError("--parameters needs --physics. Name the physics too.")
    return physics_from(options) if options.physics else None


def physics_from(options: argparse.Namespace) -> Physics:
    kind, names = storage.find_physics(options.physics), [name for name, _ in {*options.parameters}]
    for name in (name for name in names if names.count(name) > 1):
        raise InputError(f"--parameters gives {name} twice. Keep one of them.")
    try:
        return kind(**{name: yaml.safe_load(value) for name, value in options.parameters})
    except ValidationError as error:
        raise InputError(f"--parameters {describe(error, '')}") from error
    except (TypeError, yaml.YAMLError) as error:
        raise InputError(f"--parameters: {error}") from error
