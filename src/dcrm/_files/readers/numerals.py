"""Converting a table's cells to numbers, with either decimal mark."""

import re
from collections.abc import Sequence
from contextlib import suppress
from itertools import chain

import numpy as np

from dcrm._files.options import Reading, option
from dcrm._support.errors import InputError

#: The number of the line on which a row starts, and the row's cells.
Row = tuple[int, list[str]]

_NUMBER = re.compile(
    r"[+-]?((\d+|[1-9]\d{0,2}([.,' ]\d{3})+)([.,]\d+|\.)?|[.,]\d+)([ed][+-]?\d+)?"
    r"|[+-]?(nan|inf|infinity)",
    re.I,
)
_NUMBER_OR_PLACEHOLDER = re.compile(
    r"[+-]?[.,]?\d[\d.,' ]*([ed][+-]?\d+)?|[+-]?(nan|inf|infinity)|#?n/?a|#\S+[!?]|", re.I
)
_COMMA_GROUPS = re.compile(r"[+-]?[1-9]\d{0,2}(,\d{3})+(\.\d*)?")
_ONE_POINT_GROUP = re.compile(r"[+-]?[1-9]\d{0,2}\.\d{3}")


def is_number(cell: str) -> bool:
    """Return whether the cell is one well-formed number, with either decimal mark."""
    return bool(_NUMBER.fullmatch(cell))


def is_word(cell: str) -> bool:
    """Return whether the cell is text, and neither a number, empty, nor a spreadsheet's error."""
    return not _NUMBER_OR_PLACEHOLDER.fullmatch(cell)


def has_decimal_comma(rows: Sequence[Row], reading: Reading) -> bool:
    """Return whether the decimal mark is a comma. Refuse cells that leave the question open."""
    if reading.decimal is not None:
        return reading.decimal == "comma"
    marked = [row for row in rows if "," in "".join(row[1])]
    if not marked:
        return False
    with_comma = (cell for _, cells in marked for cell in cells if "," in cell)
    if all(map(_COMMA_GROUPS.fullmatch, with_comma)):
        if any("," in cell and "." in cell for _, cells in marked for cell in cells):
            return False
        number, cells = marked[0]
        raise _ambiguous(number, next(cell for cell in cells if "," in cell), "comma")
    with_point = [(n, cell) for n, cells in rows if "." in "".join(cells) for cell in cells]
    with_point = [(n, cell) for n, cell in with_point if "." in cell]
    if with_point and all(_ONE_POINT_GROUP.fullmatch(cell) for _, cell in with_point):
        raise _ambiguous(*with_point[0], "point")
    return True


def _ambiguous(line: int, cell: str, mark: str) -> InputError:
    return InputError(
        f"In line {line}, the {mark} in {cell!r} may mark decimals or thousands. Say which mark "
        f"is the decimal one, with {option('decimal', 'comma|point')}."
    )


def to_numbers(rows: Sequence[Row], comma: bool) -> np.ndarray:
    """Return the values of all cells, row after row, as a flat array."""
    values = chain.from_iterable(_row_values(cells, comma, number) for number, cells in rows)
    return np.fromiter(values, float)


def _row_values(cells: list[str], comma: bool, line: int) -> list[float]:
    """Return a row's values. A row of plain numbers skips the slower checks of `to_number`."""
    joined = "".join(cells)
    if "_" not in joined and not (comma and "." in joined):
        with suppress(ValueError):
            return list(map(float, [cell.replace(",", ".") for cell in cells] if comma else cells))
    return [to_number(cell, comma, line) for cell in cells]


def to_number(cell: str, comma: bool, line: int) -> float:
    """Return a cell's value. It may have groups of thousands, and Fortran's exponent D."""
    group = "." if comma else ","
    text = cell
    if re.match(rf"[+-]?[1-9]\d{{0,2}}([{group}' ]\d{{3}})+(?![\d{group}' ])", text):
        text = re.sub(rf"[{group}' ]", "", text)
    if group not in text and "_" not in text:
        with suppress(ValueError):
            return float(text.replace(",", ".").lower().replace("d", "e"))
    raise InputError(
        f"Line {line} has {cell[:40]!r} where a number should be. Correct it, and write all "
        "numbers with one decimal mark and no units."
    )
