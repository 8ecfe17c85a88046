"""A table of named parameters, with a row for each query."""

import math
import re
from collections.abc import Sequence
from pathlib import Path

from dcrm._files.options import Reading
from dcrm._files.readers import text
from dcrm._support.errors import InputError, suggestion

Column = list[float] | list[str]
# How a spreadsheet labels a last row that is no query.
_SUM = re.compile(r"(grand |sub)?totals?:?$|sum:?$", re.IGNORECASE)


def read_parameters(path: Path, names: Sequence[str], reading: Reading) -> list[tuple[str, Column]]:
    """Each column, by its title. Any that is no parameter, such as an identifier, stays text."""
    try:
        return _columns(text.read_lines(path), names, reading)
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}. Check its path.") from None
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _columns(
    lines: list[text.Line], names: Sequence[str], reading: Reading
) -> list[tuple[str, Column]]:
    def titles_of(line: str, mark: str | None) -> list[str]:
        """NumPy writes them as a comment. Capitals count only if they tell two names apart."""
        cells = text.split(line if line.startswith(tuple(names)) else line.lstrip("#% "), mark)
        spelt = {name.casefold(): name for name in names}
        exact = len(spelt) < len(names)
        found = [spelt.get(cell.casefold(), cell) for cell in cells]
        return [
            new if new not in cells and not exact else old
            for old, new in zip(cells, found, strict=True)
        ]

    # The titles are the first line that names the most parameters, whatever parts them.
    marks = (";", "\t", "|", ",", None)
    found = [
        (titles_of(line, mark), k, mark) for k, (_, line) in enumerate(lines[:50]) for mark in marks
    ]
    titles, first, mark = max(
        found, key=lambda each: len({*each[0]} & {*names}), default=([], 0, None)
    )
    for name in names:
        if titles.count(name) != 1:
            others = [title for title in titles if title not in names]
            raise InputError(
                f"It has {titles.count(name) or 'no'} columns named {name!r}."
                f"{suggestion(name, others)} Its first line must name each of {', '.join(names)}."
            )
    rows = [
        (n, text.split(line, mark))
        for n, line in lines[first + 1 :]
        if not _is_empty(line, titles[0] in names)
    ]
    rows = [row for row in rows if row[1] != titles]
    if not rows:
        raise InputError("It has no rows. Write a line of values for each query.")
    places = [titles.index(name) for name in names]
    for number, cells in rows:
        if not max(places) < len(cells) <= len(titles):
            raise InputError(
                f"Line {number} has {len(cells)} values, for {len(titles)} columns. Correct it; "
                "with decimal commas, part the values by semicolons."
            )
        cells += [""] * (len(titles) - len(cells))
    for number, cells in rows[-1:] if rows[1:] else ():
        if sums := [cell for k, cell in enumerate(cells) if k not in places and _SUM.match(cell)]:
            raise InputError(f"Line {number}, {sums[0]!r}, sums up the others. Delete it.")
    comma = text.has_decimal_comma([(n, [cells[k] for k in places]) for n, cells in rows], reading)
    return [
        (title, [_finite(cells[k], comma, n) for n, cells in rows])
        if k in places
        else (title, [cells[k] for _, cells in rows])
        for k, title in enumerate(titles)
    ]


def _is_empty(line: str, starts_with_number: bool) -> bool:
    """An identifier may start as a comment does."""
    return not (text.has_data(line) if starts_with_number else line.strip(' \t,;|"`'))


def _finite(cell: str, comma: bool, line: int) -> float:
    if not math.isfinite(number := text.to_number(cell, comma, line)):
        raise InputError(f"Line {line} has {cell!r} where a finite number should be. Correct it.")
    return number
