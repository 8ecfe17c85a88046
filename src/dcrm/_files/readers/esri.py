"""Esri's ASCII raster: a header of names and numbers, then the cells row by row from the north."""

import math
import re

import numpy as np

from dcrm._files.options import Reading
from dcrm._files.readers.delimited import is_blank, is_comment, split_table
from dcrm._files.readers.numerals import has_decimal_comma, to_number, to_numbers
from dcrm._files.readers.text import Line
from dcrm._files.stored import UNNAMED, Contents, Stored
from dcrm._grid.grid import check_node_count
from dcrm._support.errors import InputError

_ENTRY = re.compile(
    r'[\s"]*(ncols|nrows|[xy]ll(?:corner|center)|cellsize|d[xy]|nodata(?:_value)?)'
    r'[\s,;|"=:]+(\S*?)[\s,;|"]*',
    re.I,
)
_NO_DATA = -9999.0  # the format's default


def _entries(lines: list[Line]) -> list[tuple[str, int, str]]:
    """Return the name, the line's number and the value of each entry of the header."""
    found = ((n, _ENTRY.fullmatch(line[:200].rstrip(",;| \t\r\n"))) for n, line in lines[:40])
    return [(entry[1].lower(), number, entry[2]) for number, entry in found if entry]


def _header(lines: list[Line]) -> dict[str, tuple[int, str]]:
    """Return each entry's line and value by name. Refuse an entry that has two values."""
    header: dict[str, tuple[int, str]] = {}
    for name, number, text in _entries(lines):
        name = "nodata_value" if name == "nodata" else name
        if name in header and header[name][1] != text:
            raise InputError(f"Lines {header[name][0]} and {number} both give {name}. Keep one.")
        header[name] = number, text
    return header


def recognises(lines: list[Line]) -> bool:
    return any(name in ("ncols", "nrows") for name, _, _ in _entries(lines))


def read(lines: list[Line], reading: Reading) -> Contents:
    entries = _header(lines)
    end = max(number for number, _ in entries.values())
    rows = split_table([line for line in lines if line[0] > end], reading).rows
    comma = has_decimal_comma([*rows, *((n, [text]) for n, text in entries.values())], reading)
    header = {name: to_number(text, comma, number) for name, (number, text) in entries.items()}
    spacing = tuple(header.get(name, header.get("cellsize", 0.0)) for name in ("dx", "dy"))
    counts = [header.get(name, 0.0) for name in ("ncols", "nrows")]
    if not all(0 < value < math.inf for value in (*spacing, *counts)) or any(n % 1 for n in counts):
        raise InputError(
            "A raster's header needs ncols, nrows and cellsize, each above zero. Complete it."
        )
    if "cellsize" in header and header["cellsize"] not in spacing:
        raise InputError("Its header gives both cellsize and other sides, dx and dy. Keep one.")
    nx, ny = map(int, counts)
    check_node_count((nx, ny))
    if (count := sum(len(cells) for _, cells in rows)) != nx * ny:
        raise InputError(
            f"It holds {count:,} values, and its header's {nx} columns and {ny} rows take "
            f"{nx * ny:,}. It may be truncated; save it again."
        )
    if nx != ny and len(rows) == nx and all(len(cells) == ny for _, cells in rows):
        raise InputError(
            f"It has {nx} rows of {ny} values, and its header says {ny} rows of {nx}. Correct "
            "ncols and nrows."
        )
    values = to_numbers(rows, comma)
    missing = header.get("nodata_value", _NO_DATA)
    values[np.isclose(values, missing, rtol=1e-7 * (abs(missing) > 1e30), atol=0)] = np.nan

    remarks = ["north up"]
    if gaps := int(np.isnan(values).sum()):
        remarks.append(f"no data ({missing:g}) in {gaps:,} cell{'s' if gaps > 1 else ''}, masked")
    corner = [header.get(f"{a}llcorner", header.get(f"{a}llcenter", 0.0)) for a in "xy"]
    if any(corner):
        remarks.append(f"starts at ({corner[0]:.10g}, {corner[1]:.10g})")
    known = {number for number, _ in entries.values()}
    others = [(n, line) for n, line in lines[:40] if n < end and n not in known]
    skipped = [n for n, line in others if not is_blank(line) and not is_comment(line)]
    raster = Stored.of(
        values.reshape(ny, nx)[::-1].T,
        by_cell=True,
        dim=2,
        spacing=spacing,
        start=tuple(
            value + h / 2 * (f"{axis}llcenter" not in header)
            for axis, value, h in zip("xy", corner, spacing, strict=True)
        ),
        gaps=True,
        remarks=tuple(remarks),
    )
    return Contents(
        {UNNAMED: raster}, [f"line {number}, which is no entry of the header" for number in skipped]
    )
