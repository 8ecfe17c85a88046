"""A batch's table: a row for each input, on disk as soon as it is finished."""

import csv
import io
import json
import os
import re
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from dcrm._support.atomic import replacing
from dcrm._support.errors import InputError

Row = dict[str, str]
FORMAT_VERSION = 1
#: The last column. It tells what a row was computed from, and that the row is whole.
FINGERPRINT = "fingerprint"
# A spreadsheet runs a cell that starts with one of these signs, in ASCII or in full width,
_FORMULA = re.compile(r"\s*[=+\-@\uff1d\uff0b\uff0d\uff20]")
# unless the cell is a signed number, or dashes that stand for no value.
_HARMLESS = re.compile(
    r"\s*([+-]([.,]?\d[\d.,]*(e[+-]?\d+)?( ?%)?|inf|infinity|nan)|-+|\+)\s*", re.I | re.A
)
# Earlier releases put an apostrophe before all of these: formulas, numbers, dates and Booleans.
_ONCE_ESCAPED = re.compile(r"\s*[=+\-@'].*|\s.*|[\d\s.,:/eE%+-]*\d[\s%]*|true|false", re.S | re.I)


def as_text(text: str) -> str:
    """Return text for a CSV cell: unchanged, or after an apostrophe if a spreadsheet would run it.

    Bytes of a file's name that are not valid Unicode become escapes such as `\\udcff`.
    """
    text = text.encode(errors="backslashreplace").decode()
    return f"'{text}" if _FORMULA.match(text) and not _HARMLESS.fullmatch(text) else text


def _as_written_today(name: str) -> str:
    """Return an input's cell as `as_text` writes it, whichever release wrote the table."""
    is_escaped = name.startswith("'") and _ONCE_ESCAPED.fullmatch(name[1:])
    return as_text(name[1:]) if is_escaped and not os.path.lexists(name) else name


def as_cell(value: Any) -> str:
    """Return a value as the text of a cell. An array becomes a list, as in JSON."""
    if isinstance(value, str):
        return as_text(" ".join(value.split()))
    value = np.asarray(value).tolist()
    return json.dumps(value) if isinstance(value, list | dict) else str(value)


class Table:
    """The rows that the file has already are kept, unless they are dropped.

    It may lack columns that are `optional`, as it does if an earlier release wrote it.
    """

    def __init__(self, path: Path, columns: Sequence[str], optional: Sequence[str] = ()) -> None:
        self.path, self.rows, self._optional = path, dict[str, Row](), optional
        self._columns = ["input", *columns, "converged", "error", "warnings", FINGERPRINT]
        if path.is_file() and path.stat().st_size:
            self._read()

    def _read(self) -> None:
        text = self.path.read_bytes().decode("utf-8-sig", "replace")
        reader = csv.DictReader(io.StringIO(text, newline=""), restval="")
        limit = csv.field_size_limit(max(len(text), csv.field_size_limit()))
        try:
            theirs = list(reader.fieldnames or ())
            fits = {*theirs} ^ {*self._columns} <= {*self._optional} and theirs[-1] == FINGERPRINT
            rows = list(reader) if fits else None
        except csv.Error:
            rows = None
        finally:
            csv.field_size_limit(limit)
        if rows is None or any(
            row[FINGERPRINT].partition("-")[0] > f"v{FORMAT_VERSION}" for row in rows
        ):
            raise InputError(
                f"{self.path} is no table of this command's, or is from a newer dcrm, and it is "
                "left as it is. Remove it, or write elsewhere."
            )
        self._columns[-4:-4] = [name for name in theirs if name not in self._columns]
        whole = re.compile(r"v\d+-[0-9a-f]{16}")
        # A kill can cut short only the last row. Any other without a fingerprint is the user's.
        complete = rows if text.endswith("\n") else rows[:-1]
        if not all(whole.fullmatch(row[FINGERPRINT]) for row in complete):
            raise InputError(
                f"{self.path} has rows that dcrm did not write, and it is left as it is. Move them "
                "to another file, or write elsewhere."
            )
        for row in rows:
            if whole.fullmatch(row[FINGERPRINT]):
                row["input"] = _as_written_today(row["input"])
                self.rows[row["input"]] = row

    def rewrite(self, last: Iterable[str] = ()) -> None:
        """Those inputs' rows go to the end, in that order."""
        for name in filter(self.rows.__contains__, last):
            self.rows[name] = self.rows.pop(name)
        with replacing(self.path) as scratch:
            self._write(
                scratch, [dict(zip(self._columns, self._columns, strict=True)), *self.rows.values()]
            )

    def add(self, row: Row) -> None:
        self.rows[row["input"]] = row
        self._write(self.path, [row])

    def _write(self, path: Path, rows: Iterable[Mapping[str, str]]) -> None:
        with path.open("a", encoding="utf-8", newline="") as file:
            csv.DictWriter(file, self._columns, extrasaction="ignore").writerows(rows)
            file.flush()
            os.fsync(file.fileno())
