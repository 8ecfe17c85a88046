"""Tables of numbers: a grid with one line for each x, wrapped values, or COMSOL's grid format."""

import math
import re
from itertools import chain

import numpy as np

from dcrm._files.options import Reading, option
from dcrm._files.readers import points
from dcrm._files.readers.coordinates import geometry, step_of
from dcrm._files.readers.text import Line, Row, has_data, is_number, numbers, split_rows
from dcrm._files.stored import UNNAMED, Contents, Stored
from dcrm._grid.grid import by, check_node_count
from dcrm._support.errors import InputError

_SECTION = re.compile(r'[\s"]*%\s*(grid|data)\b[\s,;|"]*(\(.*)?', re.I)


def read(lines: list[Line], reading: Reading) -> Contents:
    sections = [
        (k, found[1].lower())
        for k, (_, line) in enumerate(lines)
        if (found := _SECTION.fullmatch(line))
    ]
    if sections and sections[0][1] == "grid" and reading.layout is None:
        return _comsol_grid(lines, [k for k, _ in sections], reading)
    rows, delimiter = split_rows(lines, reading)
    if reading.layout != "grid" and (listed := points.read(lines, rows, delimiter, reading)):
        return listed

    kept = _without_labels(rows, reading)
    notes = [
        f"the {count} line{'s' if count > 1 else ''} of text above the numbers"
        for count in [len(rows) - len(kept)]
        if count
    ]
    if kept[-1][1] != [*rows[-1][1]] and any(rows[-1][1][:1]):
        notes.append("the first column, which labels the rows")
    if reading.shape is not None and (len(kept), len(kept[0][1])) != reading.shape:
        return Contents({UNNAMED: _wrapped(kept, reading, reading.shape)}, notes)
    width = len(kept[len(kept) // 2][1])
    check_node_count((len(kept), width))
    for number, cells in kept:
        if len(cells) != width:
            raise InputError(
                f"Line {number} has {len(cells)} values where others have {width}. Complete it, "
                "or start it with # if it is a comment. If the values are wrapped, give "
                f"{option('shape', 'NX NY')}."
            )
    grid = Stored.of(np.array(numbers(kept, reading)), remarks=("one line for each x",))
    narrow = 2 < width <= 20 and len(kept) >= max(4, width // 2) * width
    doubts = []
    if narrow and reading.layout is None and reading.shape is None:
        doubts.append(
            f"It is read as a grid of {len(kept)} x {width}, one line for each x. If it is a "
            f"longer list wrapped {width} to a line, give {option('shape', 'NX NY')}; if its rows "
            "are points, --layout points; and if it is that grid, --layout grid."
        )
    return Contents({UNNAMED: grid}, notes, doubts)


def _wrapped(rows: list[Row], reading: Reading, shape: tuple[int, ...]) -> Stored:
    check_node_count(shape)
    if (count := sum(len(cells) for _, cells in rows)) != math.prod(shape):
        raise InputError(
            f"It holds {count:,} values, and {by(shape)} takes {math.prod(shape):,}. Correct "
            f"{option('shape')}."
        )
    values = np.fromiter(chain.from_iterable(numbers(rows, reading)), float)
    return Stored.of(values.reshape(shape, order="F"), dim=len(shape), remarks=("x fastest",))


def _comsol_grid(lines: list[Line], starts: list[int], reading: Reading) -> Contents:
    """A line of coordinates for each axis; then in each section a line for each y, and each z."""
    rows, _ = split_rows(lines[starts[0] :], reading)
    values = dict(zip((number for number, _ in rows), numbers(rows, reading), strict=True))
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
        if sum(map(len, table)) != math.prod(shape) or len(table[0]) != shape[0]:
            raise InputError(
                f"Its grid has {by(shape)} points, and the data under line {block[0][0]} are not "
                f"{math.prod(shape[1:])} rows of {shape[0]} values. Export it again."
            )
        title = next((line for _, line in block[1:2] if not has_data(line)), "").strip('%",;| \t')
        grid = np.flip(np.concatenate(table).reshape(shape, order="F"), falling)
        columns[title if title and title not in columns else f"data{index}"] = grid
    return Contents(points.named(columns, facts, "section"), points.comsol_notes(lines))


def _without_labels(rows: list[Row], reading: Reading) -> list[Row]:
    """Drop titles, a header, and a column of row labels under an empty corner."""
    while rows and all(len(cells) > 1 and not cells[0] for _, cells in rows[len(rows) // 2 :]):
        rows = [(n, cells[1:] if cells[:1] == [""] else cells) for n, cells in rows]
    width = len(rows[len(rows) // 2][1])
    while len(rows) > 1:
        number, cells = rows[0]
        if len(cells) == width and cells[:1] == [""] and _labels(cells[1:]):
            return [(n, rest[1:]) for n, rest in rows[1:]]
        words = sum(not is_number(cell) for cell in cells)
        if not words or (len(cells) == width and 2 * words <= width):
            break
        rows = rows[1:]
    number, cells = rows[0]
    second = rows[1][1] if rows[1:] else []
    if (
        reading.skip_rows is None
        and len(cells) > 1
        and _counts(cells)
        and not _counts(second)
        and reading.shape is None
    ):
        raise InputError(
            f"Line {number} reads {', '.join(cells[:3])}, ..., which may be a header or data. Say "
            f"how many lines to skip, {number} or {number - 1}, with {option('skip_rows', 'N')}."
        )
    return rows


def _counts(cells: list[str]) -> bool:
    return any(cells == [str(k + first) for k in range(len(cells))] for first in (0, 1))


def _labels(cells: list[str]) -> bool:
    return _counts(cells) or not any(map(is_number, cells))
