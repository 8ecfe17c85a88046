"""Lines of text as rows of numbers, however they were saved."""

import codecs
import csv
import re
from collections.abc import Sequence
from pathlib import Path

from dcrm._files.options import Reading, option
from dcrm._support.errors import InputError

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
_LARGEST_FILE = 2**30
#: Each with its number in the file.
Line = tuple[int, str]
Row = tuple[int, list[str]]


def read_lines(path: Path) -> list[Line]:
    if path.stat().st_size > _LARGEST_FILE:
        raise InputError("It is past the limit of 1 GiB for text. Save it as .npy or .h5.")
    return list(enumerate(_decode(path.read_bytes()).splitlines(), 1))


def has_data(line: str) -> bool:
    return not _NO_DATA.fullmatch(line)


def is_number(cell: str) -> bool:
    """Also true of an empty cell, and of a spreadsheet's error in a number's place."""
    return bool(_NUMERIC.fullmatch(cell))


def split_rows(lines: Sequence[Line], reading: Reading) -> tuple[list[Row], str | None]:
    """The lines that are not blank or comments, and the delimiter that parts them."""
    data = [line for line in lines if has_data(line[1])]
    if not data:
        raise InputError("It holds no numbers. Save the grid with one line for each x.")
    delimiter = _delimiter(data[len(data) // 2][1], reading)
    return [(number, split(line, delimiter)) for number, line in data], delimiter


def numbers(rows: Sequence[Row], reading: Reading) -> list[list[float]]:
    comma = has_decimal_comma(rows, reading)
    return [[to_number(cell, comma, number) for cell in cells] for number, cells in rows]


def _decode(data: bytes) -> str:
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8")
    if encoding == "utf-8" and b"\0" in data[:4]:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    try:
        return data.decode(encoding).translate(_PLAIN)
    except UnicodeDecodeError:  # a code page: its digits are ASCII, and titles are skipped
        return data.decode("cp1252", "replace").translate(_PLAIN)


def _delimiter(line: str, reading: Reading) -> str | None:
    """None stands for any white space."""
    quoted, line = line, re.sub(r'"[^"]*"', "0", line).strip()
    if found := next((mark for mark in ";|" if mark in line), None):
        return found
    lone_decimal = reading.decimal == "comma" and line.count(",") == 1 and '"' not in quoted
    commas_part = re.search(r",\s|\s,", line) or (len(line.split()) == 1 and not lone_decimal)
    if "," in line and commas_part:
        return ","
    return "\t" if "\t" in line and "\t\t" not in line and " " not in line else None


def split(line: str, delimiter: str | None) -> list[str]:
    line = line.partition(" #")[0]
    try:
        parts = (
            next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
            if delimiter
            else line.split()
        )
    except csv.Error as error:
        raise InputError(f"A line cannot be split into values ({error}). Save it again.") from None
    cells = [cell.strip().strip("\"'") for cell in parts]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def has_decimal_comma(rows: Sequence[Row], reading: Reading) -> bool:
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


def to_number(cell: str, comma: bool, line: int) -> float:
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
            f"Line {line} has {cell[:40]!r} where a number should be. Correct it, and write all "
            "numbers with one decimal mark and no units."
        ) from None
