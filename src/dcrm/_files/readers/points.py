"""A list of points that cover a grid, one to a row, as COMSOL, ParaView and pandas save them."""

import math
import re
from itertools import takewhile
from typing import Any

import numpy as np

from dcrm._files.options import Reading, option
from dcrm._files.readers.coordinates import axis_of, for_every_axis, geometry, unit_in_name
from dcrm._files.readers.delimited import Table, split_line
from dcrm._files.readers.headers import (
    are_counted,
    are_labels,
    has_numbered_columns,
    is_index_name,
)
from dcrm._files.readers.numerals import Row, has_decimal_comma, is_number, is_word, to_numbers
from dcrm._files.readers.text import Line
from dcrm._files.stored import Arrays, Contents, Stored, quoted
from dcrm._grid.grid import AXES, by, check_node_count
from dcrm._support.errors import InputError

# A heading between spaces, as in: T (K) @ t=0
_HEADING = re.compile(r'"[^"]*"|\S+(?:\s[(\[]\S*[)\]])?(?:\s@\s\S+)?')
_UNIT = re.compile(r"(.+?)\s*(?:\s\((.*)\)|\[(.*)\]|\((\w{1,3})\))")
_COMSOL = re.compile(r'[\s"]*%\s*(nodes|expressions|length unit)\b[\s:,;|"]*(.*)', re.I)
_WIDEST = 64


def _comsol_header(lines: list[Line]) -> dict[str, str]:
    found = (_COMSOL.match(line) for _, line in lines[:40])
    return {entry[1].lower(): entry[2].strip(' \t\r,;|"') for entry in found if entry}


def comsol_notes(lines: list[Line]) -> list[str]:
    unit = _comsol_header(lines).get("length unit")
    return [f"the length unit {unit!r}"] if unit else []


def read(lines: list[Line], table: Table, reading: Reading) -> Contents | None:
    """Read a list of points. Return None unless its header or an option says that it is one."""
    start = _first_point(table.rows)
    rows = table.rows[start:]
    width = max(len(cells) for _, cells in rows)
    above = list(takewhile(lambda line: line[0] < rows[0][0], lines))[-40:]
    headings = _headings(above, dict(table.rows[:start]), table.delimiter, rows)
    columns = _coordinate_columns(headings)
    comsol = _comsol_header(above)
    if not (len(columns) > 1 or reading.layout == "points" or comsol):
        return None

    width = max(width, len(headings))
    for number, cells in rows:
        if len(cells) != width:
            raise InputError(
                f"Line {number} has {len(cells)} values where others have {width}. Complete it, "
                "with NaN for a point that lies outside the domain."
            )
    index = _index_columns(headings, rows)
    texts = [k for k in range(len(headings)) if k not in index and _holds_text(rows, k)]
    kept = [k for k in range(width) if k not in index and k not in texts]
    texts = [k for k in texts if headings[k] or any(cells[k] for _, cells in rows)]
    numeric = [(n, [cells[k] for k in kept]) for n, cells in rows] if len(kept) < width else rows
    values = to_numbers(numeric, has_decimal_comma(numeric, reading)).reshape(len(rows), len(kept))

    names = [headings[k] if headings and headings[k] else f"column{k + 1}" for k in kept]
    units = _units_row(table.rows[:start], headings)
    columns = _coordinate_columns(names)
    axes = [columns[axis] for axis in sorted(columns)] if len(columns) > 1 else _leading(values)
    axes = axes[: max(2, len(kept) - 1)]  # in a table of x, y and z alone, z is the value
    stated = [units.get(kept[k]) or _coordinate_unit(names[k]) for k in axes]
    contents = _on_grid(values, names, dict(zip(axes, stated, strict=True)))
    if comsol.get("nodes", "").isdecimal() and int(comsol["nodes"]) != len(rows):
        raise InputError(
            f"Its header announces {comsol['nodes']} nodes, and it lists {len(rows):,}. It may be "
            "truncated; export it again, or correct the header."
        )
    for k in texts:
        name = headings[k] or f"column{k + 1}"
        if name in contents.arrays:
            raise InputError(f"Two of its columns are named {quoted([name])}. Rename one.")
        contents.arrays[name] = Stored.broken(f"The column {name!r} holds text. Give numbers.")
        if len({cells[k] for _, cells in rows}) == 1:  # it tells no point from another
            contents.spare.add(name)
    contents.notes += [f"column {k + 1}, which labels the rows" for k in index]
    contents.notes += comsol_notes(above)
    return contents


def read_unnamed(values: np.ndarray, headings: list[str]) -> Contents | None:
    """Read a table, (rows, columns), as points if its first columns cover a uniform grid once.

    The values of a grid do not form that pattern by chance. Return None for any other table.
    """
    height, width = values.shape
    if not 2 < width <= _WIDEST or height < 9:
        return None
    try:
        axes = _leading(values)[: width - 1]
        names = [f"column{k + 1}" for k in range(width)]
        contents = _on_grid(values, names, dict.fromkeys(axes, ""))
    except InputError:
        return None
    if min(next(iter(contents.arrays.values())).shape) < 3:
        return None
    if any(map(is_word, headings)):
        raise InputError(
            f"Its columns {quoted(headings[: len(axes)])} cover a grid, but are not named x and y. "
            f"If they are those coordinates, give {option('layout', 'points')}; if the table is a "
            f"grid of {height} x {width}, --layout grid."
        )
    remark = f"the first {len(axes)} columns are the coordinates"
    contents.arrays = {name: stored.but(remark) for name, stored in contents.arrays.items()}
    return contents


def _first_point(rows: list[Row]) -> int:
    """Return the index of the first row of values, which may hold a faulty number or some text."""
    usual = sum(map(is_number, rows[-1][1][:_WIDEST]))
    for k, (_, cells) in enumerate(rows[:-1]):
        count = sum(not is_word(cell) for cell in cells[:_WIDEST] if cell)
        is_numeric = 2 * count > len(cells[:_WIDEST]) or count >= max(usual, 3)
        if is_numeric and not has_numbered_columns(cells):
            return k
    return len(rows) - 1


def _headings(
    above: list[Line], parsed: dict[int, list[str]], delimiter: str, rows: list[Row]
) -> list[str]:
    """Return the lowest header that names coordinates, or else the lowest of the right length.

    `above` has the lines over the `rows`, and `parsed` the cells of those that are no comments.
    """
    width = max(len(cells) for _, cells in rows)
    first = [cells[0] for _, cells in rows]
    fitting = []
    for number, line in reversed(above):
        line = re.sub(r'^(\s*"?)[%#]+\s*', r"\1", line)
        spaced = [cell.strip('"') for cell in _HEADING.findall(line)]
        delimited = parsed.get(number) or split_line(line, delimiter)
        if delimiter == " ":
            delimited = split_line(line, "\t")
        for cells in (delimited, spaced, split_line(line, ",")):
            if len(_coordinate_columns(cells)) > 1:
                # With a delimiter, more headings than values mean a column that is empty.
                if len(cells) == width or (delimiter != " " and len(cells) > width):
                    return cells
                if len(cells) == width - 1 and (are_counted(first) or are_labels(first)):
                    return ["", *cells]  # R writes no heading over the index
            if len(cells) == width and not has_numbered_columns(cells):
                fitting.append(cells)
        if [axis_of(cell) for cell in spaced[:2]] == [0, 1]:  # the others' names hold spaces
            count = 2 + (spaced[2:3] in (["z"], ["Z"]))
            return [*spaced[:count], *(f"column{k + 1}" for k in range(count, width))][:width]
    return fitting[0] if fitting else []


def _coordinate_columns(headings: list[str]) -> dict[int, int]:
    """Return, by axis, the first column that is named after it."""
    columns: dict[int, int] = {}
    for k, heading in enumerate(headings):
        if (axis := axis_of(_name_and_unit(heading[:200])[0])) is not None:
            columns.setdefault(axis, k)
    return columns


def _index_columns(headings: list[str], rows: list[Row]) -> list[int]:
    """Return the columns that only number or label the points."""
    index = set()
    for k, heading in enumerate(headings):
        if is_index_name(heading) and len({cells[k] for _, cells in rows}) == len(rows):
            index.add(k)
    first = [cells[0] for _, cells in rows]
    is_distinct = len(set(first)) == len(first)
    if headings and headings[0]:
        is_index = is_distinct and are_labels(first)
    else:  # a coordinate of a grid's points would repeat
        is_index = bool(headings) or are_counted(first) or (is_distinct and are_labels(first))
    return sorted(index | {0} if is_index else index)


def _holds_text(rows: list[Row], column: int) -> bool:
    cells = (cells[column] for _, cells in rows)
    return not any(cell and not is_word(cell) for cell in cells)


def _name_and_unit(heading: str) -> tuple[str, str]:
    found = _UNIT.fullmatch(heading)
    return (found[1], found[2] or found[3] or found[4] or "") if found else (heading, "")


def _coordinate_unit(heading: str) -> str:
    """Return the unit that a heading such as `x [mm]`, `x_mm` or `lat` states, or else ""."""
    name, unit = _name_and_unit(heading)
    return unit.strip() or unit_in_name(name)


def _units_row(above: list[Row], headings: list[str]) -> dict[int, str]:
    """Return the units, by column, from a row between the header and the values."""
    if len(above) < 2 or above[-2][1] != headings:
        return {}
    return {k: cell.strip("()[]") for k, cell in enumerate(above[-1][1])}


def _levels(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the distinct coordinates, apart from rounding, and each point's index among them."""
    if not np.isfinite(values).all():
        raise InputError("Some of its coordinates are not finite. Remove those points.")
    distinct, index = np.unique(values, return_inverse=True)
    with np.errstate(over="ignore"):
        gaps = np.diff(distinct)
    starts = np.concatenate([[True], gaps > 1e-3 * gaps.max(initial=0)])
    return distinct[starts], (np.cumsum(starts) - 1)[index]


def _leading(table: np.ndarray) -> list[int]:
    """Return the columns of unnamed coordinates. The third is z if x and y alone repeat."""
    if table.shape[1] < 3:
        raise InputError(
            "A list of points needs x, y and a value in each row. Add what is missing."
        )
    plane = math.prod(len(_levels(column)[0]) for column in table.T[:2])
    flat = table.shape[1] > 3 and not table[:, 2].any()
    return [0, 1, 2] if plane < len(table) or flat else [0, 1]


def _on_grid(table: np.ndarray, headings: list[str], axes: dict[int, str]) -> Contents:
    """Arrange each column of values on the grid. `axes` has the coordinates' columns and units."""
    values = [k for k in range(len(headings)) if k not in axes]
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
    columns: dict[str, np.ndarray] = {}
    for k in values:
        if headings[k].casefold() in map(str.casefold, columns):
            raise InputError(f"Two of its columns are named {quoted([headings[k]])}. Rename one.")
        columns[headings[k]] = np.empty(shape)
        columns[headings[k]][indices] = table[:, k]

    units = [unit for k, unit in axes.items() if k not in flat]
    guesses = []
    try:
        for_every_axis(units)
    except InputError as error:
        guesses.append(str(error))
    facts = geometry(levels, () if guesses else units)
    return Contents(named(columns, facts, "column"), notes, why_sides_unknown=guesses)


def named(columns: dict[str, np.ndarray], facts: dict[str, Any], kind: str) -> Arrays:
    """Return the arrays by their headings, without any unit.

    Columns named NAME_x, NAME_y and NAME_z make up the vector NAME.
    """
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
            units = {unit for name, unit in map(_name_and_unit, columns) if name in parts} - {""}
            if len(units) > 1:
                raise InputError(
                    f"The components of {stem} are in {quoted(sorted(units))}. Convert them to one "
                    "unit."
                )
            vector = np.stack([arrays.pop(part).read(part) for part in parts])
            arrays[stem] = Stored.of(vector, origin=f"{kind}s {quoted(parts)}", gaps=True, **facts)
    return arrays
