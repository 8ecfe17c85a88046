"""Arrays that lie in a file, and that take memory only while they are read."""

import math
import mmap
import weakref
from typing import IO

import numpy as np

_MAPS: "weakref.WeakSet[mmap.mmap]" = weakref.WeakSet()


def mapped(file: IO[bytes], dtype: np.dtype, shape: tuple[int, ...]) -> np.ndarray:
    """It outlives the file's closing. What has not been written is zero."""
    file.flush()
    file.truncate(size := max(1, math.prod(shape) * dtype.itemsize))
    _MAPS.add(pages := mmap.mmap(file.fileno(), size))
    return np.ndarray(shape, dtype, pages)


def release() -> None:
    """Gives back the memory of all that has been read. Their files keep the values."""
    for pages in list(_MAPS) if hasattr(mmap, "MADV_DONTNEED") else ():
        pages.madvise(mmap.MADV_DONTNEED)
