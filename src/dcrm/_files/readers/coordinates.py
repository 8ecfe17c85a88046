"""What a file's coordinates say about its grid."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from dcrm._files.options import option
from dcrm._files.stored import quoted
from dcrm._grid.grid import AXES
from dcrm._support.errors import InputError

_NAMES = (
    r"x|lon|long|longitude|easting|points:0",
    r"y|lat|latitude|northing|points:1",
    r"z|depth|height|level|lev|layer|points:2",
)
# How far a coordinate may lie from its place, in steps: enough for the digits that text keeps.
_ROUNDING = 0.02
# The metres in each unit of length, by its names in lower case. ImageJ escapes some characters.
_METRES = {
    name: metres
    for metres, names in {
        1e3: "km kilometre",
        1.0: "m metre",
        1e-1: "dm decimetre",
        1e-2: "cm centimetre",
        1e-3: "mm millimetre",
        1e-6: "um \u00b5m \u03bcm \\u00b5m micrometre micron",
        1e-9: "nm nanometre",
        1e-10: "\u00e5 \\u00c5 angstrom \u00e5ngstr\u00f6m",
        1e-12: "pm picometre",
        2.54e-5: "thou mil",
        0.0254: "in inch inches",
        0.3048: "ft foot feet",
        1200 / 3937: "us_survey_foot us_survey_feet",
        0.9144: "yd yard",
        1609.344: "mi mile",
    }.items()
    for name in names.split()
}
_ANGLE = re.compile(r"(arc|decimal)?[_ ]?deg|\u00b0|rad(ians?)?$|arc[_ ]?(min|sec)", re.IGNORECASE)


def axis_of(name: str) -> int | None:
    """The axis that a column or a dimension is named after, as in "X", "y_m" or "x-coordinate"."""
    for axis, names in enumerate(_NAMES):
        if re.fullmatch(
            rf"(n|dim_?)?({names})([-_ ]?(coord\w*|pos\w*|dim)|[_/ ][kcmuµn]?m)?",
            name.strip().lower(),
        ):
            return axis
    return None


def unit_in_name(name: str) -> str:
    """Return the unit that a coordinate's name such as `x_mm` or `lat` implies, or else ""."""
    if suffix := re.search(r"[_/ ]([kcmuµn]?m)$", name.lower()):
        return suffix[1]
    return "degrees" if re.match(r"lon|lat", name, re.I) and axis_of(name) is not None else ""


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


def metres_in(unit: str) -> float | None:
    """Return the length of a unit in metres, or None if it is no known unit of length."""
    name = unit.strip().lower().replace("meter", "metre").replace(" ", "_")
    # A name may be in the plural, but "ms" is no plural of a symbol.
    return _METRES.get(name.removesuffix("s") if len(name) > 4 and name not in _METRES else name)


def is_angle(unit: str) -> bool:
    return bool(_ANGLE.match(unit.strip()))


def for_every_axis(units: Sequence[str]) -> list[str]:
    """Return a unit for each axis: all of them known lengths, or else all the same.

    An axis that states no unit takes the others', if they agree. Raises InputError for angles, and
    for units that cannot be converted into each other.
    """
    stated = list(dict.fromkeys(filter(None, units)))
    advice = f"Give the sides with {option('size')} or --spacing."
    if any(map(is_angle, stated)):
        raise InputError(f"Its coordinates are in {quoted(stated)}: angles, not lengths. {advice}")
    if len({metres_in(unit) or unit.lower() for unit in stated}) <= 1:
        return [stated[0] if stated else ""] * len(units)
    if not all(map(metres_in, units)):
        raise InputError(
            f"Its axes are in {quoted(units)}, which cannot be converted to one unit. {advice}"
        )
    return list(units)


def geometry(axes: Sequence[np.ndarray], units: Sequence[str] = ()) -> dict[str, Any]:
    """Return the facts of `Stored` that follow from each axis' coordinates and their units.

    Coordinates in one unit are not converted, and those in several are converted to the first
    axis' unit. Angles and units that cannot be converted raise InputError, which advises --size or
    --spacing: a caller that was given either passes no `units`.
    """
    units = for_every_axis(units)
    remarks = []
    if len(set(units)) > 1:
        metres = np.array([metres_in(unit) for unit in units])
        factors = metres / metres[0]
        axes = [np.asarray(a, float) * factor for a, factor in zip(axes, factors, strict=True)]
        remarks.append(f"coordinates in {quoted(units)}, converted to {units[0]!r}")
    elif any(units):
        remarks.append(f"coordinates in {units[0]!r}, not converted")
    spacing = tuple(abs(step_of(values, name)) for values, name in zip(axes, AXES, strict=False))
    starts = [float(min(values[0], values[-1])) for values in axes]
    if any(starts):
        remarks.append(f"starts at ({', '.join(f'{start:g}' for start in starts)})")
    staggered = all(
        abs(start / h - 0.5) < _ROUNDING for start, h in zip(starts, spacing, strict=True)
    )
    facts = {"dim": len(axes), "spacing": spacing, "start": tuple(starts)}
    return facts | {"staggered": staggered, "remarks": tuple(remarks)}


def in_millimetres(
    lengths: Sequence[float], units: Sequence[str], guesses: list[str]
) -> tuple[tuple[float, ...], str]:
    """Return the lengths in millimetres and "mm"; or, if their unit is unknown, unchanged and "".

    `units` has an entry for each length, or none. If they are angles or cannot be converted into
    each other, the reason is added to `guesses`.
    """
    try:
        metres: list[Any] = [metres_in(unit) for unit in for_every_axis(units)]
    except InputError as error:
        guesses.append(str(error))
        metres = []
    if None in metres or not metres:
        return tuple(map(float, lengths)), ""
    pairs = zip(lengths, metres, strict=True)
    return tuple(float(f"{1e3 * float(length) * each:.15g}") for length, each in pairs), "mm"


def unconverted(stated: Sequence[str], unit: str) -> list[str]:
    """Return a remark for the account, if `in_millimetres` found no `unit` for those stated."""
    names = dict.fromkeys(filter(None, stated))
    return [f"lengths in {quoted(names)}, not converted"] if names and not unit else []
