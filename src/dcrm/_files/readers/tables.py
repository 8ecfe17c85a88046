"""Tables of numbers: a grid with one line for each x, wrapped values, or COMSOL's grid format."""

import math
import re

import numpy as np

from dcrm._files.options import Reading, option
from dcrm._files.readers import points
from dcrm._files.readers.coordinates import geometry, step_of
from dcrm._files.readers.delimited import split_table
from dcrm._files.readers.headers import (
    Body,
    are_counted,
    find_body,
    may_be_row_numbers,
    usual_width,
)
from dcrm._files.readers.numerals import Row, has_decimal_comma, to_numbers
from dcrm._files.readers.text import Line
from dcrm._files.stored import UNNAMED, Contents, Stored
from dcrm._grid.grid import by, check_node_count
from dcrm._support.errors import InputError

_SECTION = re.compile(r'[\s"]*%\s*(grid|data)\b[\s,;|"]*(\(.*)?', re.I | re.S)


def read(lines: list[Line], reading: Reading) -> Contents:
    sections = [
        (k, found[1].lower())
        for k, (_, line) in enumerate(lines)
        if "%" in line and (found := _SECTION.fullmatch(line))
    ]
    if sections and sections[0][1] == "grid" and reading.layout is None:
        return _comsol_grid(lines, [k for k, _ in sections], reading)
    table = split_table(lines, reading)
    if reading.layout != "grid" and (listed := points.read(lines, table, reading)):
        return listed

    body = find_body(table.rows, reading)
    if reading.shape is None:
        contents = _without_a_shape(body, reading)
    else:
        contents = Contents({UNNAMED: _with_a_shape(body, reading, reading.shape)})
    contents.notes += body.notes
    contents.why_sides_unknown += body.why_sides_unknown
    return contents


def _without_a_shape(body: Body, reading: Reading) -> Contents:
    """Read a grid or a list of points. Refuse a table that could be read in several ways."""
    values = _rectangle(body.rows, reading)
    height, width = values.shape
    if reading.layout is None and (listed := points.read_unnamed(values, body.headings)):
        return listed
    number, first = body.rows[0]
    is_unsettled = reading.skip_rows is None and not body.has_header
    if is_unsettled and are_counted(first) and (values != values[0]).any():
        raise InputError(
            f"Line {number} reads {', '.join(first[:3])}, ..., which may be a header or data. Say "
            f"how many lines to skip, {number} or {number - 1}, with {option('skip_rows', 'N')}."
        )
    if may_be_row_numbers(values, body.headings):
        start = ", ".join(cells[0] for _, cells in body.rows[:3])
        raise InputError(
            f"Its first column reads {start}, ..., which may be row numbers or data. Give "
            f"{option('shape', f'{height} {width - 1}')} to leave the column out, or --shape "
            f"{height} {width} to keep it."
        )
    is_narrow = 2 < width <= 20 and height >= max(4, width // 2) * width
    is_matrix = width > 4 and are_counted(body.headings)
    if is_narrow and not is_matrix and reading.layout is None:
        raise InputError(
            f"Its {height:,} lines of {width} values can be read in several ways. If they are a "
            f"grid of {height} x {width}, one line for each x, give {option('layout', 'grid')}. If "
            "they are a longer list that is wrapped, give --shape NX NY; and if each is a point, "
            "--layout points."
        )
    return Contents({UNNAMED: Stored.of(values, remarks=("one line for each x",))})


def _with_a_shape(body: Body, reading: Reading, shape: tuple[int, ...]) -> Stored:
    """Read a grid of the given shape, or else a list of values that is wrapped over the lines."""
    check_node_count(shape)
    rows, width = body.rows, len(body.rows[0][1])
    if len(rows) == shape[0] + 1 and width == shape[-1] and are_counted(rows[0][1]):
        body.notes.append(f"line {rows[0][0]}, which numbers the columns")
        rows = rows[1:]
    if shape == (len(rows), width):
        return Stored.of(_rectangle(rows, reading), remarks=("one line for each x",))
    if shape == (len(rows), width - 1) and all(len(cells) == width for _, cells in rows):
        values = _rectangle(rows, reading)
        if may_be_row_numbers(values, body.headings):
            body.notes.append("the first column, which numbers the rows")
            return Stored.of(values[:, 1:].copy(), remarks=("one line for each x",))
    if (count := sum(len(cells) for _, cells in rows)) != math.prod(shape):
        raise InputError(
            f"It holds {count:,} values, and {by(shape)} takes {math.prod(shape):,}. Correct "
            f"{option('shape')}."
        )
    values = to_numbers(rows, has_decimal_comma(rows, reading))
    return Stored.of(values.reshape(shape, order="F"), dim=len(shape), remarks=("x fastest",))


def _rectangle(rows: list[Row], reading: Reading) -> np.ndarray:
    """Return the values as (rows, columns). Refuse rows of different lengths."""
    width = usual_width(rows)
    check_node_count((len(rows), width))
    for number, cells in rows:
        if len(cells) != width:
            raise InputError(
                f"Line {number} has {len(cells)} values where others have {width}. Complete it, "
                "or start it with # if it is a comment. If the values are wrapped, give "
                f"{option('shape', 'NX NY')}."
            )
    return to_numbers(rows, has_decimal_comma(rows, reading)).reshape(len(rows), width)


def _comsol_grid(lines: list[Line], starts: list[int], reading: Reading) -> Contents:
    """Read COMSOL's grid format, whose sections begin at the indices `starts` of `lines`.

    The first section has a line of coordinates for each axis. Each of the others has a line of
    values for each y, and then each z.
    """
    rows = split_table(lines[starts[0] :], reading).rows
    comma = has_decimal_comma(rows, reading)
    values = {row[0]: to_numbers([row], comma) for row in rows}
    blocks = [lines[start:end] for start, end in zip(starts, [*starts[1:], None], strict=True)]
    axes, *tables = (
        [values[number] for number, _ in block if number in values] for block in blocks
    )
    shape = tuple(map(len, axes))
    if len(axes) not in (2, 3) or not tables or 0 in shape:
        raise InputError(
            "COMSOL's grid format needs two or three lines of coordinates under % Grid, and then "
            "% Data. Export it again."
        )
    check_node_count(shape)
    facts = geometry([np.array(axis) for axis in axes])
    falling = tuple(k for k, axis in enumerate(axes) if step_of(np.array(axis), "") < 0)
    columns = {}
    for index, (block, table) in enumerate(zip(blocks[1:], tables, strict=True), 1):
        if sum(map(len, table)) != math.prod(shape) or any(len(row) != shape[0] for row in table):
            raise InputError(
                f"Its grid has {by(shape)} points, and the data under line {block[0][0]} are not "
                f"{math.prod(shape[1:])} rows of {shape[0]} values. Export it again."
            )
        title = "".join(line for number, line in block[1:2] if number not in values)
        title = title.strip('%",;| \t\r\n')
        grid = np.flip(np.concatenate(table).reshape(shape, order="F"), falling)
        columns[title if title and title not in columns else f"data{index}"] = grid
    return Contents(points.named(columns, facts, "section"), points.comsol_notes(lines))
