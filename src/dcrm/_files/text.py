"""A grid of numbers saved as CSV or text, one line for each x."""

import codecs
import csv
import re
from pathlib import Path

import numpy as np

from dcrm._core.errors import InputError
from dcrm._core.grid import LARGEST_SIDE, check_node_count
from dcrm._files.options import Reading, option

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_PLAIN = str.maketrans(
    {"\u2212": "-", "\u00a0": " ", "\u202f": " "} | dict.fromkeys("\ufeff\u200b\x1a")
)
_NUMERIC = re.compile(
    r"[+-]?[.,]?\d[\d.,' ]*([eEdD][+-]?\d+)?|[+-]?(nan|inf\w*)|#?n/?a|#\S+[!?]|", re.I
)
# A blank line or a comment. A spreadsheet's #DIV/0! or #N/A starts no comment.
_NO_DATA = re.compile(r'[\s,;|"]*|\s*(%|```|#(?![A-Z/0]+[!?]|N/A)).*')
_BYTES_A_NUMBER = 64
Line = tuple[int, list[str]]


def read_grid(path: Path, reading: Reading) -> np.ndarray:
    if path.stat().st_size > _BYTES_A_NUMBER * LARGEST_SIDE[2] ** 2:
        raise InputError("It is too large for a text grid of at most 4097 x 4097 nodes.")
    numbered = list(enumerate(_decode(path.read_bytes()).splitlines(), 1))[reading.skip_rows :]
    lines = [(n, text) for n, text in numbered if not _NO_DATA.fullmatch(text)]
    if not lines:
        raise InputError("It holds no numbers. Save the grid with one line for each x.")
    delimiter = _delimiter(lines[len(lines) // 2][1])
    check_node_count((len(lines) - 1, len(_cells(lines[-1][1], delimiter)) - 1))
    rows = _without_labels([(n, _cells(text, delimiter)) for n, text in lines], reading)
    comma = _has_decimal_comma(rows, reading)
    width = len(rows[len(rows) // 2][1])
    for number, cells in rows:
        if len(cells) != width:
            raise InputError(
                f"Line {number} has {len(cells)} values where others have {width}. Complete it, "
                "or start it with # if it is a comment."
            )
    return np.array([[_number(cell, comma, number) for cell in cells] for number, cells in rows])


def _decode(data: bytes) -> str:
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8")
    if encoding == "utf-8" and b"\0" in data[:4]:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    try:
        return data.decode(encoding).translate(_PLAIN)
    except UnicodeDecodeError:  # a code page: its digits are ASCII, and titles are skipped
        return data.decode("cp1252", "replace").translate(_PLAIN)


def _delimiter(line: str) -> str | None:
    """None stands for any white space."""
    line = re.sub(r'"[^"]*"', "0", line).strip()
    if found := next((mark for mark in ";|" if mark in line), None):
        return found
    commas_part = re.search(r",\s|\s,", line) or len(line.split()) == 1
    if "," in line and commas_part:
        return ","
    return "\t" if "\t" in line and "\t\t" not in line and " " not in line else None


def _cells(line: str, delimiter: str | None) -> list[str]:
    line = line.partition(" #")[0]
    split = csv.reader([line], delimiter=delimiter, skipinitialspace=True) if delimiter else None
    cells = [cell.strip().strip("\"'") for cell in (next(split) if split else line.split())]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _without_labels(rows: list[Line], reading: Reading) -> list[Line]:
    """Drop titles, a header, and a column of row labels under an empty corner."""
    while rows and all(len(cells) > 1 and not cells[0] for _, cells in rows[len(rows) // 2 :]):
        rows = [(n, cells[1:] if cells[:1] == [""] else cells) for n, cells in rows]
    width = len(rows[len(rows) // 2][1])
    while len(rows) > 1:
        number, cells = rows[0]
        if len(cells) == width and not cells[0] and _labels(cells[1:]):
            return [(n, rest[1:]) for n, rest in rows[1:]]
        words = sum(not _NUMERIC.fullmatch(cell) for cell in cells)
        if not words or (len(cells) == width and 2 * words <= width):
            break
        rows = rows[1:]
    number, cells = rows[0]
    if reading.skip_rows is None and _counts(cells) and not _counts(rows[1][1] if rows[1:] else []):
        raise InputError(
            f"Line {number} reads {', '.join(cells[:3])}, ..., which may be a header or data. Say "
            f"how many lines to skip, {number} or {number - 1}, with {option('skip_rows', 'N')}."
        )
    return rows


def _counts(cells: list[str]) -> bool:
    return any(cells == [str(k + first) for k in range(len(cells))] for first in (0, 1))


def _labels(cells: list[str]) -> bool:
    return _counts(cells) or not any(_NUMERIC.fullmatch(cell) for cell in cells)


def _has_decimal_comma(rows: list[Line], reading: Reading) -> bool:
    if reading.decimal is not None:
        return reading.decimal == "comma"
    marked = [(number, cell) for number, cells in rows for cell in cells if "," in cell]
    if not marked:
        return False
    if not all(re.fullmatch(r"[+-]?[1-9]\d{0,2}(,\d{3})+(\.\d*)?", cell) for _, cell in marked):
        return True
    if any("." in cell for _, cell in marked):
        return False
    number, cell = marked[0]
    raise InputError(
        f"In line {number}, the comma in {cell!r} may mark decimals or thousands. Say which mark "
        f"is the decimal one, with {option('decimal', 'comma|point')}."
    )


def _number(cell: str, comma: bool, line: int) -> float:
    group = "." if comma else ","
    text = cell
    if re.match(rf"[+-]?[1-9]\d{{0,2}}([{group}' ]\d{{3}})+(?!\d)", text):
        text = re.sub(rf"[{group}' ]", "", text)
    try:
        if group in text or "_" in text:
            raise ValueError
        return float(text.replace(",", ".").lower().replace("d", "e"))
    except ValueError:
        raise InputError(
            f"Line {line} has {cell!r} where a number should be. Correct it, and write all numbers "
            "with one decimal mark and no units."
        ) from None
