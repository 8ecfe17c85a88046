"""Separating a grid's values from its titles, its header and its index columns."""

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np

from dcrm._files.options import Reading, option
from dcrm._files.readers.coordinates import axis_of
from dcrm._files.readers.delimited import empty_start
from dcrm._files.readers.numerals import Row, is_word
from dcrm._files.stored import quoted
from dcrm._support.errors import InputError

#: How a spreadsheet labels a row or a column that sums up the others.
SUMMARY = re.compile(r"((grand |sub)?totals?|sum|mean|average):?", re.I)
_INDEX_NAME = re.compile(
    r"((row|line|node|point|cell|sample)[ _]?)?(id|idx|index|no\.?|nr\.?|num|number|#)"
    r"|row|line|node|name|label|unnamed: \d+|level_\d",
    re.I,
)
# A faulty value rather than a label: a number with a unit or currency, or a mark for no value.
_NO_LABEL = re.compile(
    r"[+-]?[$€£]?[\d.,]++(e[+-]?\d+)?+\s*([^\d\s.,:/-][^:]*)?|null|none|<na>|[-?*]+", re.I
)


@dataclass
class Body:
    """The rows of a grid's values, and what was found around them."""

    rows: list[Row]
    #: The names of the remaining columns; empty if there is no header.
    headings: list[str] = field(default_factory=list)
    #: Whether the headings are surely the header, and not a title with as many words.
    has_header: bool = False
    #: As in `Contents`.
    notes: list[str] = field(default_factory=list)
    why_sides_unknown: list[str] = field(default_factory=list)


def is_index_name(heading: str) -> bool:
    return bool(_INDEX_NAME.fullmatch(heading))


def are_labels(cells: Iterable[str]) -> bool:
    """Return whether every cell is text, and none is a number with a unit or a missing value."""
    return all(is_word(cell) and not _NO_LABEL.fullmatch(cell) for cell in cells)


def are_counted(cells: Sequence[str]) -> bool:
    """Return whether the cells read 0, 1, 2 and so on, or 1, 2, 3 and so on."""
    if len(cells) < 2 or cells[0] not in ("0", "1"):
        return False
    return all(cell == str(k) for k, cell in enumerate(cells, int(cells[0])))


def has_numbered_columns(cells: list[str]) -> bool:
    """Return whether a row is a header such as `,0,1,2` or `id,1,2,3`."""
    return (not cells[0] or are_labels(cells[:1])) and are_counted(cells[1:])


def usual_width(rows: Sequence[Row]) -> int:
    """Return the commonest number of cells in the lower half of the rows, below any titles."""
    widths = Counter(len(cells) for _, cells in rows[len(rows) // 2 :])
    return widths.most_common(1)[0][0]


def find_body(rows: list[Row], reading: Reading) -> Body:
    """Return the values' rows without titles, the header, and columns that surely hold labels."""
    width = usual_width(rows)
    start = 0
    while start < len(rows) - 1 and _is_above_the_values(rows[start][1], rows[-1][1], width):
        start += 1
    first, below = rows[start][1], rows[start + 1 :]
    if len(first) == width - 1 and are_counted(first) and below and _is_short_header(first, below):
        start += 1
    above, body = [cells for _, cells in rows[:start]], Body(rows[start:])
    if start:
        body.notes.append(f"the {start} line{'s' if start > 1 else ''} above the numbers")
    if any(len(cells) != width for _, cells in body.rows):
        return body

    headers = [_cut_to_width(cells, width) for cells in above if len(cells) >= width]
    if above and len(above[-1]) == width - 1 and _is_short_header(above[-1], body.rows):
        headers = [["", *above[-1]]]
    if headers and len(headers[-1]) > width and _is_series(headers[-1][1:]):
        raise InputError(
            f"Its header names {len(headers[-1])} columns, and its rows have {width} values. Fill "
            "the empty column, or delete its heading."
        )
    headers = [cells for cells in headers if len(cells) == width]
    header = headers[-1] if headers else []
    index = _index_columns(headers, body.rows)
    body.headings = [heading for k, heading in enumerate(header) if k not in index]
    body.has_header = bool(header) and (bool(index) or _is_series(header))
    if index:
        _check_labels(header or [""], body, reading)
        body.rows = [(number, _without(cells, index)) for number, cells in body.rows]
        body.notes += [f"column {k + 1}, which labels the rows" for k in index]
    return body


def _without(cells: list[str], columns: list[int]) -> list[str]:
    kept = cells.copy()
    for k in reversed(columns):
        del kept[k]
    return kept


def _cut_to_width(cells: list[str], width: int) -> list[str]:
    """Return a header without the names that pandas gives to empty columns at the end."""
    return cells[:width] if all(cell.startswith("Unnamed: ") for cell in cells[width:]) else cells


def _is_above_the_values(cells: list[str], last: list[str], width: int) -> bool:
    """Return whether a row is a title or a header, given the table's last row."""
    words = sum(map(is_word, cells))
    if len(cells) != width:
        # A row of another length may also be a faulty row of values, with or without a label.
        is_labelled = is_word(last[0]) and words == 1 and len(cells) > 2 and is_word(cells[0])
        is_numeric = cells[0][:1].isdigit() and (
            2 * words < len(cells) or (len(cells) > 1 and all(c[:1].isdigit() for c in cells))
        )
        return words > 0 and not (is_labelled or is_numeric)
    if all(_NO_LABEL.fullmatch(cell.strip("()")) for cell in cells) and words == width:
        return False  # a row of faulty values, such as (1.50) or a dash for zero
    corner = max(1, empty_start(cells))
    is_a_name = are_labels(cells[:1]) and (is_index_name(cells[0]) or not is_word(last[0]))
    if not cells[0] or is_a_name:
        rest = cells[corner:]
        if rest == ["0"] or _are_column_numbers(rest) or are_labels(rest):
            return True
    # A few words that the last row lacks are faulty values, which are reported later.
    numeric = [cell for cell, below in zip(cells, last, strict=False) if not is_word(below)]
    return 2 * sum(map(is_word, numeric)) > len(numeric) or words == width


def _is_short_header(cells: list[str], rows: list[Row]) -> bool:
    """Return whether a header has no cell over the index column, as R writes it."""
    first = [row[0] for _, row in rows]
    return are_labels(first) or (are_counted(first) and (are_counted(cells) or _is_series(cells)))


def _index_columns(headers: list[list[str]], rows: list[Row]) -> list[int]:
    """Return the columns that certainly label the rows, in rising order."""
    width = len(rows[0][1])
    leading = min((empty_start(cells) for cells in headers), default=0)
    if leading > 1 and width - leading < 2:  # a title that stands over the last column
        leading = 0
    while leading < width - 1 and _is_index(leading, headers, rows):
        leading += 1
    index = list(range(leading))
    for k in range(leading + 1, width) if headers and not _is_series(headers[-1][leading:]) else ():
        if _is_index(k, headers, rows):
            index.append(k)
    return index


def _is_index(column: int, headers: list[list[str]], rows: list[Row]) -> bool:
    """Return whether a column holds text, or distinct labels under the heading of an index."""
    if are_labels(cells[column] for _, cells in rows):
        return True
    for header in headers:
        is_named = is_index_name(header[column]) and not all(map(is_index_name, header))
        is_a_corner = column == 0 and is_word(header[0]) and _are_column_numbers(header[1:])
        if is_named or is_a_corner:
            labels = {cells[column] for _, cells in rows}
            are_whole = all(label.isdigit() or is_word(label) for label in labels)
            return len(labels) == len(rows) and (are_whole or (is_a_corner and len(header) > 3))
    return False


def _are_column_numbers(cells: list[str]) -> bool:
    return are_counted(cells) or _are_evenly_spaced(cells)


def _check_labels(header: list[str], body: Body, reading: Reading) -> None:
    """Refuse labels that say more about the values than their order."""
    number, last = body.rows[-1]
    for label, place in ((last[0], f"Line {number}"), (header[-1], "The last column")):
        if SUMMARY.fullmatch(label):
            raise InputError(f"{place}, {label!r}, sums up the others. Delete it.")
    if axis_of(re.split(r"[\\/(\[]", header[0])[0]) == 1 and not reading.transpose:
        raise InputError(
            f"Its rows are labelled {quoted(header[:1])}, and a grid has one line for each x. Give "
            f"{option('transpose')}."
        )
    first = [cells[0] for _, cells in body.rows]
    has_positions = _are_evenly_spaced(body.headings) and not are_counted(body.headings)
    if has_positions or (axis_of(header[0]) is not None and not are_counted(first)):
        body.why_sides_unknown.append(
            "The labels of its rows or columns may be coordinates, which a grid's size is not read "
            f"from. Give the sides with {option('size', 'LX LY')}, or save it as a list of points."
        )


def may_be_row_numbers(values: np.ndarray, headings: list[str]) -> bool:
    """Return whether the first column of a grid, (rows, columns), could be an index."""
    if min(values.shape) < 3 or (values == values[:, :1]).all():
        return False
    if len(headings) > 3 and _is_series(headings[1:]) and not _is_series(headings):
        return True  # headings such as time, c1, c2, c3
    if headings and is_index_name(headings[0]) and not is_index_name(headings[-1]):
        return True  # such as id, a, b
    first, second = values[:, 0], values[:, 1]
    if not (abs(values[:, :2]) < 1e300).all():
        return False
    if headings and not _is_series(headings) and _has_even_steps(first):
        return True  # such as 0.0, 0.5, 1.0 under headings of the user's own
    if (first != np.round(first)).any():
        return False
    if (np.diff(first) == 1).all():
        return True  # such as 7, 8, 9
    if len(first) < 5:
        return False
    is_shuffled = first.min() in (0, 1) and (np.diff(np.sort(first)) == 1).all()
    return bool(is_shuffled or ((np.diff(first) > 0).all() and not (np.diff(second) > 0).all()))


def _is_series(headings: Sequence[str]) -> bool:
    """Return whether headings differ only in a number, as `c1` and `c2`, or are `a`, `b`, `c`."""
    if all(len(heading) == 1 and heading.isalpha() for heading in headings):
        return all(ord(b) - ord(a) == 1 for a, b in pairwise(headings))
    return len({re.sub(r"-?\d[\d.,]*", "0", heading) for heading in headings}) == 1


def _are_evenly_spaced(cells: Sequence[str]) -> bool:
    try:
        return _has_even_steps(np.array([float(cell.replace(",", ".")) for cell in cells]))
    except ValueError:
        return False


def _has_even_steps(values: np.ndarray) -> bool:
    if len(values) < 3 or not (abs(values) < 1e300).all():
        return False
    steps = np.diff(values)
    return bool(steps[0] and np.allclose(steps, steps[0], rtol=0.02, atol=0))
