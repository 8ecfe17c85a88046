"""Arrays that start on a cache line, so that a wide load does not straddle two."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import DTypeLike

Array = np.ndarray
_LINE = 64
# Aligning fewer values than this costs more than it saves.
_FEW = 2**12


def aligned(shape: Sequence[int], dtype: DTypeLike, *, zero: bool = False) -> Array:
    if math.prod(shape) < _FEW:
        return (np.zeros if zero else np.empty)(shape, dtype)
    size = math.prod(shape) * np.dtype(dtype).itemsize
    raw = (np.zeros if zero else np.empty)(size + _LINE, np.uint8)
    start = -raw.__array_interface__["data"][0] % _LINE
    return raw[start : start + size].view(dtype).reshape(shape)
