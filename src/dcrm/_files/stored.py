"""An array in a file, whose shape is known before it is read."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np

#: The key of the array in a file that holds just one, unnamed.
UNNAMED = ""
EVERYTHING = slice(None)


@dataclass(frozen=True)
class Stored:
    """`read` takes a slice of the first axis. The rest is what the file's format implies."""

    shape: tuple[int, ...]
    read: Callable[[slice], Any]
    #: Whether it holds one value a cell, as an image does.
    by_cell: bool = False
    dim: int = 2

    @classmethod
    def lazily(cls, shape: tuple[int, ...], load: Callable[[], Any], **facts: Any) -> "Stored":
        loaded = cache(load)
        return cls(
            tuple(shape), lambda part: loaded() if part == EVERYTHING else loaded()[part], **facts
        )

    @classmethod
    def of(cls, values: Any, **facts: Any) -> "Stored":
        return cls.lazily(np.shape(values), lambda: values, **facts)


Arrays = dict[str, Stored]
