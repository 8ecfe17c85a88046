"""Splitting delimited text into rows of cells, with the `csv` module."""

import csv
import re
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import filterfalse, islice

from dcrm._files.options import Reading
from dcrm._files.readers.numerals import Row, is_number, is_word
from dcrm._files.readers.text import Line
from dcrm._support.errors import InputError

#: In order of preference. A space stands for any run of spaces and tabs.
DELIMITERS = (";", "|", "\t", ",", " ")
# Excel's way to declare the delimiter.
_DECLARATION = re.compile(r'"?sep=([^\w"\r\n])[\s,;|"]*', re.I)
# A spreadsheet's #DIV/0! or #N/A starts no comment. The rest are Markdown's fences and rules.
_COMMENT = re.compile(r'\s*+(%|```|#(?![A-Z/0]+[!?]|N/A)|"?(?i:sep)=|[|: ]*---[-|:+ ]*+\s*$)')
_SAMPLED_LINES = 40


@dataclass(frozen=True)
class Table:
    #: The rows that have any content, with trimmed cells and no empty cells at the end.
    rows: list[Row]
    delimiter: str


def is_blank(line: str) -> bool:
    """Return whether a line holds nothing, or only the delimiters of empty cells."""
    return not line.strip(' \t\r\n,;|"')


def is_comment(line: str) -> bool:
    return bool(_COMMENT.match(line))


def declared_delimiter(lines: Sequence[Line]) -> str | None:
    """Return the delimiter that a line such as `sep=;` declares at the top of the file."""
    declarations = (_DECLARATION.fullmatch(line) for _, line in lines[:5])
    return next((found[1] for found in declarations if found), None)


def parse(
    lines: Sequence[Line],
    delimiter: str,
    skip: Callable[[str], bool] = lambda line: False,
    *,
    padded: bool = True,
) -> Iterator[Row]:
    """Yield the records of CSV text. A quoted cell may hold delimiters and line breaks.

    A line between records is left out if `skip` is true of it, so that a quotation mark in a
    comment opens no cell. With `padded`, spaces after a delimiter are not part of the cell.
    """
    record: list[Line] = []

    def feed() -> Iterator[str]:
        for number, line in lines:
            if record or not skip(line):
                record.append((number, line))
                yield line.replace("\t", " ") if delimiter == " " else line
        if record:
            raise csv.Error("a quotation mark is never closed")

    try:
        for cells in csv.reader(feed(), delimiter=delimiter, skipinitialspace=padded):
            if len(record) > 1:  # two stray quotation marks must not swallow the rows between them
                texts = (line for _, line in record)
                next(csv.reader(texts, delimiter=delimiter, skipinitialspace=padded, strict=True))
            yield record[0][0], cells
            record.clear()
    except csv.Error as error:
        raise InputError(
            f"Line {record[0][0]} cannot be split into cells ({error}). Check its quotation marks."
        ) from None


def split_line(line: str, delimiter: str) -> list[str]:
    """Return the trimmed cells of a single line, such as a header that is written as a comment."""
    try:
        return _trimmed(next(parse([(0, line)], delimiter))[1], delimiter)
    except InputError:
        return []


def without_empty_end(cells: list[str]) -> list[str]:
    end = len(cells)
    while end and not cells[end - 1].strip():
        end -= 1
    return cells if end == len(cells) else cells[:end]


def split_table(lines: Sequence[Line], reading: Reading) -> Table:
    """Return the rows of a table of numbers, without comments and empty margins."""
    delimiter = declared_delimiter(lines) or _likeliest_delimiter(lines, reading)
    parsed = ((n, _trimmed(cells, delimiter)) for n, cells in parse(lines, delimiter, is_comment))
    rows = [row for row in parsed if row[1] and not _is_quoted_comment(row[1])]
    if not rows or is_word(rows[-1][1][0]):
        rows = sorted([*rows, *_rows_labelled_with_a_hash(lines, delimiter)])
    if not rows:
        raise InputError("It holds no numbers. Save the grid with one line for each x.")
    margin = min(empty_start(cells) for _, cells in rows[len(rows) // 2 :])
    if margin:
        rows = [(n, cells[min(margin, empty_start(cells)) :]) for n, cells in rows]
    return Table(rows, delimiter)


def empty_start(cells: list[str]) -> int:
    """Return the number of empty cells with which a row starts."""
    count = 0
    while count < len(cells) and not cells[count]:
        count += 1
    return count


def _trimmed(cells: list[str], delimiter: str) -> list[str]:
    """Return the cells without padding, and without a comment or empty cells at the end."""
    cells = [cell.strip(" \t\r\n\f\v'") for cell in cells]
    for k, cell in enumerate(cells) if "#" in "".join(cells) else ():
        before, mark, after = cell.partition(" #")
        if k and cell.startswith("# " if delimiter != " " else "#") and is_word(cell):
            return without_empty_end(cells[:k])
        if mark and (is_number(before.strip()) or (k == len(cells) - 1 and after[:1] == " ")):
            return [*cells[:k], before.strip()]
    return without_empty_end(cells)


def _is_quoted_comment(cells: list[str]) -> bool:
    """Return whether the row is a comment that a spreadsheet has put in quotation marks."""
    if cells[0][:1] not in ("#", "%") or not is_comment(cells[0]):
        return False
    return cells[0][0] == "%" or len(cells) == 1 or any(map(is_word, cells[1:]))


def _rows_labelled_with_a_hash(lines: Sequence[Line], delimiter: str) -> Iterator[Row]:
    """Yield rows such as `#1,5,6`, which are no comments in a table whose rows have labels."""
    for number, line in lines:
        if re.match(r"#\w", line) and is_comment(line):
            cells = split_line(line, delimiter)
            if len(cells) > 2 and all(map(is_number, cells[1:])):
                yield number, cells


def _likeliest_delimiter(lines: Sequence[Line], reading: Reading) -> str:
    """Return the delimiter under which the last lines of data have the most digits in numbers."""
    filled = (line for _, line in reversed(lines) if not is_blank(line))
    data = list(islice(filterfalse(is_comment, filled), _SAMPLED_LINES))
    if len(data) < 2:
        data += [line for _, line in lines if re.match(r"#\w", line)][:_SAMPLED_LINES]
    votes = Counter({" ": 0})
    for line in data:
        unquoted = re.sub(r'"[^"]*"', "0.0", line[:500]).partition(" # ")[0].strip()
        delimiter = _delimiter_of(unquoted, reading)
        cells = [cell.strip(" \t'") for cell in unquoted.split(delimiter)]
        # Words count against a line, so that a title with a date does not outvote the data.
        votes[delimiter] += max(0, _digits_in_numbers(cells) - sum(map(is_word, cells)) // 2)
    return max(votes, key=votes.__getitem__)


def _delimiter_of(line: str, reading: Reading) -> str:
    splits = {
        mark: [cell.strip(" \t'") for cell in line.split(mark)]
        for mark in DELIMITERS[:-1]
        if mark in line
    }
    if not splits:
        return " "
    mark = max(splits, key=lambda mark: _digits_in_numbers(splits[mark]))
    if mark == ",":
        words = line.split()
        has_several = len(words) > 1 or (reading.decimal == "comma" and line.count(",") == 1)
        if has_several and all(map(is_number, words)):  # the commas lie inside the numbers
            return " "
    if mark == "\t" and "" in splits[mark]:  # tabs that align the columns
        return " "
    return " " if mark in ",\t" and any(map(_holds_several_numbers, splits[mark])) else mark


def _holds_several_numbers(cell: str) -> bool:
    words = cell.split()
    return len(words) > 1 and not is_number(cell) and all(map(is_number, words))


def _digits_in_numbers(cells: list[str]) -> int:
    return sum(character.isdigit() for cell in cells if is_number(cell) for character in cell)
