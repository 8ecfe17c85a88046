"""How the kernels are compiled, and the one shape of array that they take."""

from collections.abc import Callable
from typing import Any

import numba
import numpy as np


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compiled on its first call, and kept on disk where a folder can be written."""
    try:
        return numba.njit(function, cache=True, nogil=True)
    except RuntimeError:
        return numba.njit(function, nogil=True)


def as_volumes(values: np.ndarray, shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """(N or 1, 1, *grid), or one number, as (N or 1, nx, ny, nz). A plane gets 1 for nx."""
    if values.shape[2:] != shape:
        values = np.broadcast_to(values, (len(values) if values.ndim else 1, 1, *shape))
    values = np.require(values, dtype, ["C_CONTIGUOUS", "WRITEABLE"])
    return values.reshape(len(values), *(1, *shape)[-3:])
