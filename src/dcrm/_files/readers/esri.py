"""Esri's ASCII raster: a header of names and numbers, then the cells row by row from the north."""

import math
import re
from itertools import chain

import numpy as np

from dcrm._files.options import Reading
from dcrm._files.readers.text import Line, has_data, has_decimal_comma, split_rows, to_number
from dcrm._files.stored import UNNAMED, Contents, Stored
from dcrm._grid.grid import check_node_count
from dcrm._support.errors import InputError

_ENTRY = re.compile(
    r'[\s"]*(ncols|nrows|[xy]ll(?:corner|center)|cellsize|d[xy]|nodata(?:_value)?)'
    r'[\s,;|"=:]+(\S*?)[\s,;|"]*',
    re.I,
)
_NO_DATA = -9999.0  # the format's default


def _header(lines: list[Line]) -> dict[str, tuple[int, str]]:
    found = ((number, _ENTRY.fullmatch(line[:200].rstrip(",;| \t"))) for number, line in lines[:40])
    return {entry[1].lower(): (number, entry[2]) for number, entry in found if entry}


def recognises(lines: list[Line]) -> bool:
    return bool({"ncols", "nrows"} & _header(lines).keys())


def read(lines: list[Line], reading: Reading) -> Contents:
    entries = _header(lines)
    end = max(number for number, _ in entries.values())
    rows, _ = split_rows([line for line in lines if line[0] > end], reading)
    comma = has_decimal_comma([*rows, *((n, [text]) for n, text in entries.values())], reading)
    header = {name: to_number(text, comma, number) for name, (number, text) in entries.items()}
    spacing = tuple(header.get(name, header.get("cellsize", 0.0)) for name in ("dx", "dy"))
    counts = [header.get(name, 0.0) for name in ("ncols", "nrows")]
    if not all(0 < value < math.inf for value in (*spacing, *counts)) or any(n % 1 for n in counts):
        raise InputError(
            "A raster's header needs ncols, nrows and cellsize, each above zero. Complete it."
        )
    nx, ny = map(int, counts)
    check_node_count((nx, ny))
    if (count := sum(len(cells) for _, cells in rows)) != nx * ny:
        raise InputError(
            f"It holds {count:,} values, and its header's {nx} columns and {ny} rows take "
            f"{nx * ny:,}. It may be truncated; save it again."
        )
    values = np.fromiter(
        chain.from_iterable((to_number(c, comma, n) for c in cells) for n, cells in rows), float
    )
    missing = header.get("nodata_value", header.get("nodata", _NO_DATA))
    values[np.isclose(values, missing, rtol=1e-7 * (abs(missing) > 1e30), atol=0)] = np.nan

    remarks = ["north up"]
    if gaps := int(np.isnan(values).sum()):
        remarks.append(f"no data ({missing:g}) in {gaps:,} cell{'s' if gaps > 1 else ''}, masked")
    corner = [header.get(f"{a}llcorner", header.get(f"{a}llcenter", 0.0)) for a in "xy"]
    if any(corner):
        remarks.append(f"starts at ({corner[0]:.10g}, {corner[1]:.10g}), which is moved to 0")
    known = {number for number, _ in entries.values()}
    skipped = [n for n, line in lines if n < end and n not in known and has_data(line)]
    raster = Stored.of(
        values.reshape(ny, nx)[::-1].T,
        by_cell=True,
        dim=2,
        spacing=spacing,
        gaps=True,
        remarks=tuple(remarks),
    )
    return Contents(
        {UNNAMED: raster}, [f"line {number}, which is no entry of the header" for number in skipped]
    )
