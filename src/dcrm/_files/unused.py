"""A file's keys that hold no field. They are used as coordinates, passed over, or refused."""

import math
import shlex
from contextlib import suppress
from fnmatch import fnmatchcase

import numpy as np

from dcrm._files.options import Reading, option
from dcrm._files.readers.coordinates import axis_of, geometry, unit_in_name
from dcrm._files.stored import Arrays, Stored, quoted
from dcrm._grid.grid import AXES, by
from dcrm._grid.intake.frame import READ_KEYS
from dcrm._support.errors import InputError, printable, suggestion

# What dcrm writes beside the fields.
_OUTPUTS = {"error_bound", "relative_residual", "iterations", "stress", "von_mises", "trajectory"}
_OUTPUTS |= {"energy", "free_energy", "error_estimate", "converged", "stalled", "reaction"}
_OUTPUTS |= {"refined", "enhanced", "reduced", "volume", "areas", "resultants", *READ_KEYS}
#: Keys such as "dims", "points" and "thermal" are common, and are not taken for slips of these.
NOT_GUESSED = {"dim", "cells", "spacing", "point_load", "film_coefficient", "thermal_strain"}
NOT_GUESSED |= {"expansion", "distance", "coefficient_y", "coefficient_z"}


def unexplained(unused: Arrays, keys: set[str], reading: Reading) -> Arrays:
    """Return the unused arrays that might state something about the problem.

    Text does not, nor does an output of dcrm's, nor a key that matches a pattern of `--ignore`.
    `keys` are all those of the file.
    """
    if {"solution", "energy", "format_version"} <= keys:  # a result, with any law's outputs
        return {}
    outputs = _OUTPUTS | ({"flux", "strain"} if "solution" in keys else set())
    return {
        key: stored
        for key, stored in unused.items()
        if not (key in outputs or key.startswith("surface_"))
        and not any(key == pattern or fnmatchcase(key, pattern) for pattern in reading.ignore)
        and not _is_text(stored)
    }


def _is_text(stored: Stored) -> bool:
    with suppress(InputError):  # what cannot be read might be anything
        return len(stored.shape) < 2 and np.asarray(stored.read_any()).dtype.kind in "SUO"
    return False


def refuse(unused: Arrays, missing: list[str], known: list[str]) -> None:
    """Raise if there are any. `missing` are the fields and options that the file does not give."""
    if not unused:
        return
    likely = [name for name in missing if name not in NOT_GUESSED]
    hints = (
        suggestion(key, likely)
        or "".join(f" Did you mean {p!r}?" for p in key.split("/") if p in likely)
        for key in unused
    )
    listed = ",".join(map(printable, unused)) if len(unused) <= 12 else "*"
    raise InputError(
        f"{quoted(unused)} {'are' if len(unused) > 1 else 'is'} none of the fields "
        f"{', '.join(known)}.{next(filter(None, hints), '')} Map a key with "
        f"{option('keys', 'FIELD=KEY')}, or pass it over with --ignore {shlex.quote(listed)}."
    )


def coordinates_among(unused: Arrays) -> list[str]:
    """Return the keys of the arrays named after x, y and any z, in that order, if there are two."""
    keys = {axis_of(key): key for key, stored in unused.items() if math.prod(stored.shape) > 1}
    # A plane of values named `depth` or `height` is data.
    has_z = 2 in keys and sum(n > 1 for n in unused[keys[2]].shape) != 2
    axes = range(3 if has_z else 2)
    return [keys[axis] for axis in axes] if all(axis in keys for axis in axes) else []


def with_coordinates(fields: Arrays, coordinates: Arrays, reading: Reading) -> Arrays:
    """Return the fields, where those on the grid have the spacing that these coordinates give."""
    dim, transposed = len(coordinates), reading.transpose
    lines = [
        _along_axis(key, stored, dim - 1 - axis if transposed else axis, dim)
        for axis, (key, stored) in enumerate(coordinates.items())
    ]
    order = slice(None, None, -1 if transposed else 1)  # as the file's arrays have their axes
    shape = tuple(map(len, lines[order]))
    facts = geometry(lines, [unit_in_name(key) for key in coordinates])
    facts |= {name: facts[name][order] for name in ("spacing", "start")}
    axes = slice(-dim, None)
    if reading.samples == "last":  # a field that states its axes would not be rearranged
        axes = slice(dim)
        del facts["dim"]
    on_grid = [name for name, stored in fields.items() if stored.shape[axes] == shape]
    if not on_grid:
        raise InputError(
            f"Its coordinates {quoted(coordinates)} make a grid of {by(shape)} points, and no "
            f"field has that shape. If the axes are in the other order, give "
            f"{option('transpose')}; or give the domain's sides with --size."
        )
    remarks = facts.pop("remarks")
    return fields | {name: fields[name].but(*remarks, **facts) for name in on_grid}


def _along_axis(key: str, stored: Stored, axis: int, dim: int) -> np.ndarray:
    """Return the rising coordinates in a vector, or in an array as `meshgrid` makes them."""
    values = stored.read(key).astype(float).squeeze()
    if values.ndim == dim:
        rows = np.moveaxis(values, axis, 0).reshape(values.shape[axis], -1)
        values = rows[:, 0] if np.ptp(rows, 1).max() <= 1e-6 * np.ptp(rows) else values
    if values.ndim != 1:
        raise InputError(
            f"Its coordinates {key!r} do not run along the arrays' axis {axis}, which is read as "
            f"{AXES[axis]}. If the axes are in the other order, give {option('transpose')}; if "
            "they are no uniform grid's, resample the fields."
        )
    if values[0] > values[-1]:
        raise InputError(
            f"Its coordinates {key!r} fall. Flip the arrays along that axis, or keep them as they "
            f"are and give the domain's sides with {option('size')}."
        )
    return values
