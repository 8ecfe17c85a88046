"""What a user may say about a file, on the command line or under `case.read`."""

from collections.abc import Callable
from dataclasses import field
from typing import Annotated, Any, Literal

from pydantic import AfterValidator, BeforeValidator, Field, NonNegativeFloat, PositiveInt
from pydantic.dataclasses import dataclass

from dcrm._support.options import STRICT, Positive

Side = Literal["left", "right", "bottom", "top", "back", "front"]
Axes = Literal["x", "y", "z", "xy", "xz", "yz", "xyz", "none"]
_AXES = Field(min_length=2, max_length=3)


def _spans(given: Any) -> Any:
    if isinstance(given, str):
        given = [
            [end or None for end in span.split(":")] for span in given.replace(",", " ").split()
        ]
    if not isinstance(given, list | tuple):
        return given
    return [(s.start, s.stop) if isinstance(s, slice) and s.step is None else s for s in given]


def _with_parts(entries: tuple[str, ...]) -> tuple[str, ...]:
    """Return each entry as it was typed, since a key may hold a comma, and split at its commas."""
    return tuple(dict.fromkeys(name for entry in entries for name in (entry, *entry.split(","))))


@dataclass(frozen=True, kw_only=True, config=STRICT)
class Reading:
    """docs/formats.md describes each option."""

    keys: dict[str, str] = field(default_factory=dict)
    constants: dict[str, float] = field(default_factory=dict)
    ignore: Annotated[tuple[str, ...], AfterValidator(_with_parts)] = ()
    holds: str | None = None
    dim: Literal[2, 3] | None = None
    cells: tuple[str, ...] = ()
    size: Annotated[tuple[Positive, ...], _AXES] | None = None
    spacing: (
        Positive | Annotated[tuple[Positive, ...], Field(min_length=1, max_length=3)] | None
    ) = None
    #: A flag for each axis, or the letters of those that are periodic.
    periodic: Annotated[tuple[bool, ...], _AXES] | Axes | None = None
    shape: Annotated[tuple[PositiveInt, ...], _AXES] | None = None
    dtype: str = "uint8"
    materials: dict[Any, Any] | Callable[..., Any] = field(default_factory=dict)
    #: For each axis, the first cell and the one after the last; or "0:64,:,10:".
    crop: Annotated[tuple[tuple[int | None, int | None], ...], BeforeValidator(_spans)] = ()
    edges: dict[Side, Literal["dirichlet", "neumann", "convection", "free"]] = field(
        default_factory=dict
    )
    phases: tuple[NonNegativeFloat, NonNegativeFloat] | None = None
    samples: Literal["first", "last"] | None = None
    layout: Literal["grid", "points"] | None = None
    #: "none" says that every number is a value, even one that often marks missing data.
    no_data: float | Literal["none"] | None = None
    transpose: bool = False
    negate_source: bool = False
    cell_centred: bool = False
    decimal: Literal["point", "comma"] | None = None
    skip_rows: Annotated[int, Field(ge=0)] | None = None
    check_labels: bool = True


def option(name: str, value: str = "") -> str:
    """An option as a message should name it, for both ways of giving it."""
    return f"{'--' + name.replace('_', '-')} {value}".strip() + f" (in training, case.read.{name})"
