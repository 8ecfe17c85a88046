"""Limits on the structure of a container of arrays: HDF5, NetCDF, .mat, .pt or .npz.

A few hundred bytes of shared references can describe billions of entries, so each reader counts
them before it lists any.
"""

import math
from collections.abc import Sequence

from dcrm._grid.grid import by
from dcrm._support import memory
from dcrm._support.errors import InputError

DEEPEST = 20
MOST_ENTRIES = 100_000


def check_depth(depth: int) -> None:
    if depth > DEEPEST:
        raise InputError(
            f"Its values are nested over {DEEPEST} deep, which is past the limit. Save the arrays "
            "themselves."
        )


def check_entries(count: int) -> None:
    if count > MOST_ENTRIES:
        raise InputError(
            f"It has over {MOST_ENTRIES:,} entries, which is past the limit; one that is shared "
            "counts each time. Save only the fields, with their samples stacked in one array."
        )


def require_memory(shape: Sequence[int], item_bytes: int) -> None:
    """Refuse an array that is about to be loaded whole, if it would not fit in memory."""
    need = item_bytes * math.prod(map(int, shape))
    memory.require(need, f"An array of {by(shape)} values, which is loaded whole, needs")
