"""A list of points that cover a grid, one to a row, as COMSOL, ParaView and pandas save them."""

import math
import re
from typing import Any

import numpy as np

from dcrm._files.options import Reading
from dcrm._files.readers.coordinates import axis_of, doubts_about_units, geometry
from dcrm._files.readers.text import Line, Row, is_number, numbers, split
from dcrm._files.stored import Arrays, Contents, Stored, quoted
from dcrm._grid.grid import AXES, by, check_node_count
from dcrm._support.errors import InputError

# A heading between spaces, as in: T (K) @ t=0
_HEADING = re.compile(r'"[^"]*"|\S+(?:\s[(\[]\S*[)\]])?(?:\s@\s\S+)?')
_UNIT = re.compile(r"(.+?)\s*(?:\s\((.*)\)|\[(.*)\]|\((\w{1,3})\))")
_COMSOL = re.compile(r'[\s"]*%\s*(nodes|expressions|length unit)\b[\s:,;|"]*(.*?)[\s,;|"]*', re.I)
_WIDEST = 64


def comsol_notes(lines: list[Line]) -> list[str]:
    found = (_COMSOL.fullmatch(line) for _, line in lines[:40])
    return [f"the length unit {m[2]!r}" for m in found if m and m[1].lower() == "length unit"]


def read(
    lines: list[Line], rows: list[Row], delimiter: str | None, reading: Reading
) -> Contents | None:
    """None if nothing marks it as a list of points."""
    # Titles are rows that are mostly words; a row of data may hold a faulty number.
    first = next(
        (k for k, (_, cells) in enumerate(rows) if 2 * sum(map(is_number, cells)) > len(cells)), 0
    )
    rows = rows[first:]
    width = max(len(cells) for _, cells in rows)
    above = [line for number, line in lines if number < rows[0][0]]
    headings = _headings(above, delimiter, width)
    names = [_name_and_unit(heading)[0] for heading in headings]
    columns = {
        axis: k
        for k, name in reversed(list(enumerate(names)))
        if (axis := axis_of(name)) is not None
    }
    stated = len(columns) > 1 or reading.layout == "points" or any(map(_COMSOL.fullmatch, above))
    if not stated and (reading.shape is not None or not 2 < width <= _WIDEST or len(rows) < 9):
        return None
    try:
        table, words = _table(rows, max(width, len(headings)), reading, named=bool(headings))
        headings = headings or [f"column{k + 1}" for k in range(width)]
        axes = [columns[axis] for axis in sorted(columns)] if len(columns) > 1 else _leading(table)
        numeric = ["" if k in words else heading for k, heading in enumerate(headings)]
        contents = _on_grid(table, numeric, axes[: max(2, len(headings) - len(words) - 1)])
        for k in words:
            fault = f"The column {quoted([headings[k]])} holds text. Give numbers."
            contents.arrays[headings[k]] = Stored.broken(fault)
    except InputError:
        if stated:
            raise
        return None
    if not stated:
        shape = next(iter(contents.arrays.values())).shape
        if min(shape) < 3:
            return None
        contents.doubts.append(
            f"Its first columns are read as the coordinates of {by(shape)} points. If it is a "
            f"grid of {len(rows)} x {width}, give --layout grid; if not, --layout points."
        )
    contents.notes += comsol_notes(lines)
    return contents


def _headings(above: list[str], delimiter: str | None, width: int) -> list[str]:
    """From the lowest line that names coordinates, or else the lowest that has the right count."""
    fitting = []
    for line in reversed(above[-40:]):
        line = re.sub(r'^(\s*"?)[%#]+\s*', r"\1", line)
        spaced = [cell.strip('"') for cell in _HEADING.findall(line)]
        for cells in (split(line, delimiter or "\t"), spaced, split(line, ",")):
            axes = {axis_of(_name_and_unit(cell)[0]) for cell in cells} - {None}
            # With a delimiter, more headings than values mean a column that is empty.
            if len(axes) > 1 and (len(cells) == width or (delimiter and len(cells) > width)):
                return cells
            if len(cells) == width:
                fitting.append(cells)
        if [axis_of(cell) for cell in spaced[:2]] == [0, 1]:  # the others' names hold spaces
            count = 2 + (spaced[2:3] in (["z"], ["Z"]))
            return [*spaced[:count], *(f"column{k + 1}" for k in range(count, width))][:width]
    return fitting[0] if fitting else []


def _name_and_unit(heading: str) -> tuple[str, str]:
    found = _UNIT.fullmatch(heading)
    return (found[1], found[2] or found[3] or found[4] or "") if found else (heading, "")


def _table(
    rows: list[Row], width: int, reading: Reading, *, named: bool
) -> tuple[np.ndarray, list[int]]:
    """The numbers, and which of the named columns hold only words, such as a region's name."""
    for number, cells in rows:
        if len(cells) != width:
            raise InputError(
                f"Line {number} has {len(cells)} values where others have {width}. Complete it, "
                "with NaN for a point that lies outside the domain."
            )
    words = [
        k
        for k in range(width)
        if named and not any(cells[k] and is_number(cells[k]) for _, cells in rows)
    ]
    if words:
        rows = [(n, ["nan" if k in words else c for k, c in enumerate(cells)]) for n, cells in rows]
    return np.array(numbers(rows, reading)).reshape(len(rows), width), words


def _levels(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct coordinates, apart from rounding, and the index of each point's."""
    if not np.isfinite(values).all():
        raise InputError("Some of its coordinates are not finite. Remove those points.")
    distinct, index = np.unique(values, return_inverse=True)
    with np.errstate(over="ignore"):
        gaps = np.diff(distinct)
    starts = np.concatenate([[True], gaps > 1e-3 * gaps.max(initial=0)])
    return distinct[starts], (np.cumsum(starts) - 1)[index]


def _leading(table: np.ndarray) -> list[int]:
    """With no names to go by, a third column is z only if the first two leave points repeated."""
    if table.shape[1] < 3:
        raise InputError(
            "A list of points needs x, y and a value in each row. Add what is missing."
        )
    plane = math.prod(len(_levels(column)[0]) for column in table.T[:2])
    flat = table.shape[1] > 3 and np.ptp(table[:, 2]) == 0 == table[0, 2]
    return [0, 1, 2] if plane < len(table) or flat else [0, 1]


def _on_grid(table: np.ndarray, headings: list[str], axes: list[int]) -> Contents:
    values = [k for k, heading in enumerate(headings) if k not in axes and heading]
    if not values:
        raise InputError("It lists points, but no values at them. Add a column for each field.")
    found = {k: _levels(table[:, k]) for k in axes}
    flat = [k for k in axes if len(found[k][0]) == 1][: len(axes) - 2]
    notes = [f"the coordinate {headings[k]!r}, which is {table[0, k]:g} throughout" for k in flat]
    levels, indices = zip(*(found[k] for k in axes if k not in flat), strict=True)
    shape = tuple(map(len, levels))
    if math.prod(shape) != len(table) or len(
        np.unique(np.ravel_multi_index(indices, shape))
    ) != len(table):
        raise InputError(
            f"Its {len(table):,} points form no grid: they have {by(shape)} distinct "
            f"{', '.join(AXES[: len(shape)])}, and each pairing must occur once. Export the values "
            "on a regular grid, with NaN outside the domain."
        )
    check_node_count(shape)
    units = [_name_and_unit(headings[k])[1] for k in axes]
    columns = {}
    for k in values:
        if headings[k] in columns:
            raise InputError(f"Two of its columns are named {quoted([headings[k]])}. Rename one.")
        columns[headings[k]] = np.empty(shape)
        columns[headings[k]][indices] = table[:, k]
    return Contents(
        named(columns, geometry(levels, units), "column"), notes, doubts_about_units(units)
    )


def named(columns: dict[str, np.ndarray], facts: dict[str, Any], kind: str) -> Arrays:
    """By their headings, less any unit. NAME_x, NAME_y and NAME_z make up the vector NAME."""
    arrays: Arrays = {}
    for heading, values in columns.items():
        name, unit = _name_and_unit(heading)
        stored = Stored.of(values, origin=f"{kind} {quoted([heading])}", gaps=True, **facts)
        arrays[heading if name in arrays else name] = stored.but(
            *([f"in {unit!r}, not converted"] if unit else [])
        )
    for stem in [name[:-2] for name in arrays if name.endswith("_x")]:
        parts = [f"{stem}_{axis}" for axis in AXES[: facts["dim"]]]
        if stem not in arrays and set(parts) <= arrays.keys():
            vector = np.stack([arrays.pop(part).read(part) for part in parts])
            arrays[stem] = Stored.of(vector, origin=f"{kind}s {quoted(parts)}", gaps=True, **facts)
    return arrays
