"""Reading a table of named parameters, which has a row for each query."""

import math
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import islice, pairwise
from pathlib import Path

from dcrm._files.options import Reading
from dcrm._files.readers import delimited, text
from dcrm._files.readers.headers import SUMMARY, are_counted, are_labels
from dcrm._files.readers.numerals import Row, has_decimal_comma, is_number, is_word, to_numbers
from dcrm._support.errors import InputError, suggestion

Column = list[float] | list[str]
_SEARCHED_ROWS = 50


@dataclass(frozen=True)
class _Header:
    line: int
    #: One for each cell of the line, also for empty ones at its end.
    titles: list[str]
    delimiter: str
    #: Whether spaces stand around the delimiters, and so are not part of the cells.
    padded: bool


def read_parameters(path: Path, names: Sequence[str], reading: Reading) -> list[tuple[str, Column]]:
    """Return each column's title and values, in the file's order.

    The columns in `names` hold numbers. Any other, such as an identifier, keeps its text unchanged.
    """
    try:
        return _columns(text.split_lines(text.read_file(path)), names, reading)
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}. Check its path.") from None
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _columns(
    lines: list[text.Line], names: Sequence[str], reading: Reading
) -> list[tuple[str, Column]]:
    header = _find_header(lines, names)
    rows = list(_rows(lines, header, names))
    if not rows:
        raise InputError("It has no rows. Write a line of values for each query.")
    titles = _column_titles(header, rows, names)
    places = [titles.index(name) for name in names]
    for number, cells in rows:
        if not max(places) < len(cells) <= len(titles):
            raise InputError(
                f"Line {number} has {len(cells)} values, for {len(titles)} columns. Correct it; "
                "with decimal commas, part the values by semicolons."
            )
        cells += [""] * (len(titles) - len(cells))
    _refuse_a_total(rows, places)

    numeric = [(number, [_bare(cells[k]) for k in places]) for number, cells in rows]
    values = to_numbers(numeric, has_decimal_comma(numeric, reading)).reshape(len(rows), -1)
    for (number, cells), row in zip(numeric, values.tolist(), strict=True):
        for cell, value in zip(cells, row, strict=True):
            if not math.isfinite(value):
                raise InputError(
                    f"Line {number} has {cell!r} where a finite number should be. Correct it."
                )
    parameters = dict(zip(places, values.T.tolist(), strict=True))
    return [
        (title, parameters[k] if k in parameters else [cells[k] for _, cells in rows])
        for k, title in enumerate(titles)
    ]


def _bare(cell: str) -> str:
    """Return a number or a name without the spaces and apostrophes around it."""
    return text.plain(cell).strip().strip("'")


def _find_header(lines: list[text.Line], names: Sequence[str]) -> _Header:
    """Return the row that names the most parameters, under whichever delimiter does that.

    Among equals, one with numbers below those names wins, so a title that lists them does not.
    """
    declared = delimited.declared_delimiter(lines)
    best, best_score = _Header(0, [], ",", False), (0, False)
    for delimiter in [declared] if declared else delimited.DELIMITERS:
        rows: list[Row] = []
        with suppress(InputError):  # quotation marks need not pair up under a wrong delimiter
            parsed = delimited.parse(lines, delimiter, lambda line: _is_aside(line, names))
            for row in islice(parsed, _SEARCHED_ROWS):
                rows.append(row)
        for (number, cells), (_, below) in pairwise([*rows, (0, [])]):
            titles = _titles(cells, delimiter, names)
            under = [cell for title, cell in zip(titles, below, strict=False) if title in names]
            has_numbers = bool(under) and all(is_number(_bare(cell)) for cell in under)
            if (score := (len({*titles} & {*names}), has_numbers)) > best_score:
                line = lines[number - 1][1]
                padded = delimiter == " " or f"{delimiter} " in line or f" {delimiter}" in line
                best, best_score = _Header(number, titles, delimiter, padded), score
    for name in names:
        if (count := best.titles.count(name)) != 1:
            others = [title for title in best.titles if title not in names]
            raise InputError(
                f"It has {count or 'no'} columns named {name!r}.{suggestion(name, others)} Its "
                f"first line must name each of {', '.join(names)}."
            )
    return best


def _is_aside(line: str, names: Sequence[str]) -> bool:
    """Return whether a line is blank, or is a comment that cannot be the header."""
    if delimited.is_comment(line):
        return not any(name.casefold() in line.casefold() for name in names)
    return delimited.is_blank(line)


def _titles(cells: list[str], delimiter: str, names: Sequence[str]) -> list[str]:
    """Return a header's cells, with each parameter's name spelled as it is in `names`.

    NumPy writes the header as a comment. Letter case counts only if it tells two columns apart.
    """
    cells = [cell.strip() for cell in cells]
    spellings = {name.casefold(): name for name in names}
    if cells and cells[0] not in names and cells[0][:1] in ("#", "%"):
        uncommented = cells[0].lstrip("#% ")
        if delimiter == " " and not uncommented:
            del cells[0]
        elif uncommented.casefold() in spellings or cells[0].startswith("# "):
            cells[0] = uncommented
    if len(spellings) < len(names):
        return cells
    respelled = [spellings.get(_bare(cell).casefold(), cell) for cell in cells]
    return [old if new in cells else new for old, new in zip(cells, respelled, strict=True)]


def _rows(lines: list[text.Line], header: _Header, names: Sequence[str]) -> Iterator[Row]:
    """Yield the rows below the header, without comments, empty rows and repeated headers."""
    titles = delimited.without_empty_end(header.titles)

    def is_comment(line: str) -> bool:
        """An identifier such as `#1` starts as a comment does, but numbers follow it."""
        if line is lines[header.line - 1][1] or not delimited.is_comment(line):
            return False
        cells = delimited.split_line(line, header.delimiter)
        if titles[0] in names or (header.delimiter == " " and cells[:1] in (["#"], ["%"])):
            return True
        return bool(cells) and not any(map(is_number, cells[1:])) and line.count('"') % 2 == 0

    below = lines[header.line - 1 :]
    parsed = delimited.parse(below, header.delimiter, is_comment, padded=header.padded)
    for number, cells in islice(parsed, 1, None):
        cells = [cell.strip() for cell in cells] if header.padded else cells
        last = len(titles) - 1
        if titles[last] in names and len(cells) > last and " #" in cells[last]:
            cells = [*cells[:last], cells[last].partition(" #")[0]]
        elif len(cells) > len(header.titles) and cells[last + 1].lstrip().startswith("#"):
            cells = cells[: last + 1]
        cells = delimited.without_empty_end(cells)
        is_header = len(cells) >= len(titles) and is_word(cells[-1])
        if cells and not (is_header and _titles(cells, header.delimiter, names) == titles):
            yield number, cells


def _column_titles(header: _Header, rows: list[Row], names: Sequence[str]) -> list[str]:
    """Return a title for each column that is in use. A column with no title gets an empty one."""
    titles = delimited.without_empty_end(header.titles)
    first = [cells[0] for _, cells in rows]
    # Under a comma, a cell too many that holds digits may be the decimals of the one before it.
    may_be_decimals = header.delimiter == ","
    has_index = are_labels(first) or (are_counted(first) and not may_be_decimals)
    if has_index and titles[0] in names and all(len(cells) == len(titles) + 1 for _, cells in rows):
        return ["", *titles]  # R writes no title over the index
    untitled = [cell for _, cells in rows for cell in cells[len(titles) :]]
    if may_be_decimals and any(re.fullmatch(r"\d+", cell) for cell in untitled):
        return titles
    return header.titles[: max(len(titles), *(len(cells) for _, cells in rows))]


def _refuse_a_total(rows: list[Row], places: list[int]) -> None:
    number, cells = rows[-1]
    for k, cell in enumerate(cells) if len(rows) > 1 else ():
        # The mean of the other designs is a design too, and a user may well ask for it.
        if k not in places and SUMMARY.fullmatch(cell.strip()) and re.search("(?i)total|sum", cell):
            raise InputError(f"Line {number}, {cell!r}, sums up the others. Delete it.")
