"""What a file's coordinates say about its grid."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from dcrm._grid.grid import AXES
from dcrm._support.errors import InputError

_NAMES = (
    r"x|lon|long|longitude|easting|points:0",
    r"y|lat|latitude|northing|points:1",
    r"z|depth|height|level|lev|layer|points:2",
)
# How far a coordinate may lie from its place, in steps: enough for the digits that text keeps.
_ROUNDING = 0.02
# Each unit of length, with "m" for "metre", and as ImageJ escapes it.
_METRES: dict[str, Any] = {
    name: 10.0**power
    for power, names in {
        3: "km kilom",
        0: "m",
        -2: "cm centim",
        -3: "mm millim",
        -6: "um \u00b5m \u03bcm \\u00b5m micrm microm",
        -9: "nm nanom",
        -10: "\u00e5 \\u00c5 angstromm",
        -12: "pm picom",
    }.items()
    for name in names.split()
} | dict.fromkeys(("in", "inch", "inches"), 0.0254)


def axis_of(name: str) -> int | None:
    """The axis that a column or a dimension is named after, as in "X", "y_m" or "x-coordinate"."""
    for axis, names in enumerate(_NAMES):
        if re.fullmatch(
            rf"(n|dim_?)?({names})([-_ ]?(coord\w*|pos\w*|dim)|[_/ ][kcmuµn]?m)?",
            name.strip().lower(),
        ):
            return axis
    return None


def step_of(values: np.ndarray, name: str) -> float:
    """The distance between coordinates that rise or fall evenly; 1 for a single one."""
    values = np.asarray(values, dtype=float)
    if len(values) < 2:
        return 1.0
    with np.errstate(all="ignore"):
        step = (values[-1] - values[0]) / (len(values) - 1)
        off = np.abs(values - values[0] - step * np.arange(len(values))).max()
        if not (0 < abs(step) < np.inf and off <= _ROUNDING * abs(step)):
            steps = np.diff(values)
            raise InputError(
                f"Its {name} coordinates are not evenly spaced (steps from {steps.min():g} to "
                f"{steps.max():g}), so they form no uniform grid. Resample it onto one."
            )
    return float(step)


def geometry(axes: Sequence[np.ndarray], units: Sequence[str] = ()) -> dict[str, Any]:
    """The facts of `Stored` that follow from each axis' coordinates."""
    spacing = tuple(abs(step_of(values, name)) for values, name in zip(axes, AXES, strict=False))
    starts = [float(min(values[0], values[-1])) for values in axes]
    known = list(dict.fromkeys(filter(None, units)))
    remarks = [f"coordinates in {' and '.join(map(repr, known))}, not converted"] if known else []
    if any(starts):
        remarks.append(
            f"starts at ({', '.join(f'{start:g}' for start in starts)}), which is moved to 0"
        )
    staggered = all(
        abs(start / h - 0.5) < _ROUNDING for start, h in zip(starts, spacing, strict=True)
    )
    return {"dim": len(axes), "spacing": spacing, "staggered": staggered, "remarks": tuple(remarks)}


def doubts_about_units(units: Sequence[str]) -> list[str]:
    known = set(filter(None, units))
    if len(known) > 1 or any(unit.startswith("deg") for unit in known):
        return [
            f"Its coordinates are in {' and '.join(map(repr, sorted(known)))}, and are taken as "
            "lengths in one unit. If they are not, give the sides with --size."
        ]
    return []


def in_millimetres(
    lengths: Sequence[float], units: Sequence[str], doubts: list[str]
) -> tuple[tuple[float, ...], str]:
    """And their unit. If one is unknown they stay as they are; if they then differ, it is told."""
    metres: list[Any] = [
        _METRES.get(re.sub(r"(met(er|re)|(?<=micr)on|(?<=angstrom))s?$", "m", str(unit).lower()))
        for unit in units
    ]
    if None in metres or len(metres) != len(lengths):
        doubts += doubts_about_units(units)
        return tuple(map(float, lengths)), ""
    pairs = zip(lengths, metres, strict=True)
    return tuple(float(f"{1e3 * float(length) * each:.15g}") for length, each in pairs), "mm"
