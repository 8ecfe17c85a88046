"""What a reader finds in a file: arrays whose shapes are known before any is read."""

import dataclasses
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cache
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np

from dcrm._grid.intake.frame import as_array
from dcrm._support.errors import InputError
from dcrm._support.placement import Placement

#: The key of the array in a file that holds just one, unnamed.
UNNAMED = ""
EVERYTHING = slice(None)
# How the libraries say that a file is whole, and of a kind that they cannot decode.
_NOT_DAMAGE = re.compile(
    r"unsupported|not (yet )?(supported|implemented|available)|requires the|cannot decode|"
    r"is not a known|unknown (compression|encoding)",
    re.IGNORECASE,
)


@dataclass(frozen=True)
class Stored:
    """`load` takes a slice of the first axis. The rest is what the file says about the array."""

    shape: tuple[int, ...]
    load: Callable[[slice], Any]
    #: Where it was found and what was done to it, for the account. Empty stands for its key.
    origin: str = ""
    remarks: tuple[str, ...] = ()
    #: Whether it holds one value a cell.
    by_cell: bool = False
    #: Whether it is an image, whose whole numbers name phases.
    image: bool = False
    #: The number of the grid's axes, where the format tells.
    dim: int | None = None
    #: The distance between values along each of those axes, where the file tells.
    spacing: tuple[float, ...] = ()
    #: The coordinates of its first value along those axes, where the file tells.
    start: tuple[float, ...] = ()
    #: Whether its coordinates start half a step from zero, as those of cell centres do.
    staggered: bool = False
    #: Whether NaN marks values that the file declares missing.
    gaps: bool = False
    #: Where its first value lies in a scanner's space, and the axis along which slices are stacked.
    placement: Placement | None = None
    slices: int | None = None

    @classmethod
    def lazily(cls, shape: tuple[int, ...], load: Callable[[], Any], **facts: Any) -> "Stored":
        loaded = cache(load)
        return cls(
            tuple(shape), lambda part: loaded() if part == EVERYTHING else loaded()[part], **facts
        )

    @classmethod
    def of(cls, values: Any, **facts: Any) -> "Stored":
        return cls.lazily(np.shape(values), lambda: values, **facts)

    @classmethod
    def broken(cls, message: str, shape: tuple[int, ...] = ()) -> "Stored":
        """An entry that is refused if it is used, and only mentioned if it is not."""

        def refuse(part: slice) -> None:
            raise InputError(message)

        return cls(shape, refuse)

    def but(self, *remarks: str, **facts: Any) -> "Stored":
        return dataclasses.replace(self, remarks=(*self.remarks, *remarks), **facts)

    def rearranged(
        self, shape: tuple[int, ...], change: Callable[[np.ndarray], np.ndarray], *remarks: str
    ) -> "Stored":
        """After a change that needs all of it in memory."""
        changed = Stored.lazily(shape, lambda: change(self.read("It")))
        return self.but(*remarks, shape=changed.shape, load=changed.load)

    def read(self, name: str, part: slice = EVERYTHING) -> np.ndarray:
        with readable():
            return as_array(name, self.load(part))

    def read_any(self) -> Any:
        with readable():
            return self.load(EVERYTHING)


Arrays = dict[str, Stored]


@dataclass
class Contents:
    arrays: Arrays
    #: What else the file holds, and what became of it.
    notes: list[str] = field(default_factory=list)
    #: Why a cell's sides had to be guessed. The file is refused unless an option gives them.
    why_sides_unknown: list[str] = field(default_factory=list)
    #: The keys that the format itself gives to fields.
    keys: dict[str, str] = field(default_factory=dict)
    #: The keys that cannot change the answer, by the format's own definition. They may go unused.
    spare: set[str] = field(default_factory=set)


def quoted(names: Any, most: int = 12) -> str:
    """Users' names, on one line whatever they hold."""
    names = list(names)
    more = f" and {len(names) - most:,} more" if len(names) > most else ""
    return ", ".join(repr(str(name)[:80]) for name in names[:most]) + more


def optional(module: str) -> Any:
    """One of the libraries for scanners' formats."""
    try:
        return import_module(module)
    except ImportError as error:
        raise InputError(
            f"It needs the scans extra ({error}). In dcrm's checkout: pip install '.[scans]'"
        ) from error


@contextmanager
def blamed_on(path: Path) -> Iterator[None]:
    """Name the file in any error."""
    try:
        yield
    except InputError as error:
        error.args = (f"{path}: {error}",)
        raise


@contextmanager
def readable() -> Iterator[None]:
    try:
        yield
    except (InputError, MemoryError):
        raise
    except Exception as error:  # the libraries raise many kinds of error for a damaged file
        reason = " ".join(str(error).split()) or type(error).__name__
        advice = (
            "It may be truncated, or hold something other than arrays of numbers; save or copy it "
            "again"
        )
        if isinstance(error, PermissionError | FileNotFoundError | IsADirectoryError):
            advice = "Check its path and its permissions"
        elif isinstance(error, NotImplementedError | ImportError) or _NOT_DAMAGE.search(reason):
            advice = "Save it in a plainer form, with no compression"
        raise InputError(f"It cannot be read ({reason}). {advice}.") from error
