"""Supports, loads and films, on a named side or on any part of the true surface.

`where` is one of these:

- A side's name: "left" and "right" along x, "bottom" and "top" along y, "back" and "front" along
  z. It is the flat surface at that end of the part.
- A function of the coordinates, `(x, y)` or `(x, y, z)`, as arrays of points on the surface. It
  returns whether each is chosen. Those points lie within about a tenth of a cell of a curved face.
- A dict of ranges, all of which must hold, as in `{"x": (0, 2)}`. With a `centre`, `radius` is a
  range of the distance from that. A centre's coordinate of None makes it an axis.

A value is a number, one for each component, or a function of the coordinates that gives those.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from dcrm._support.errors import InputError

__all__ = ["Film", "Fixed", "Load"]


@dataclass(frozen=True)
class Fixed:
    """A support, or a prescribed temperature.

    Args:
        where: The part of the surface.
        value: Of the solution. A function is also called a little off the surface.
        components: Those that are fixed, by number or by the letter of their axis; by default all.
            One alone is a roller, or a plane of symmetry.

    Examples:
        >>> roller = dcrm.conditions.Fixed("bottom", components="y")
    """

    where: Any
    value: Any = 0
    components: int | str | Sequence[int | str] | None = None


@dataclass(frozen=True)
class Load:
    """A force, or a flow of heat into the part. It takes one of its three options.

    Args:
        where: The part of the surface.
        total: Spread evenly over that part. In 2-D it is for a unit thickness.
        per_area: A traction, or a flux inwards.
        pressure: On a solid. It pushes along the undeformed normal.

    Examples:
        >>> ends = [dcrm.conditions.Fixed("left"), dcrm.conditions.Load("right", total=3)]
        >>> dcrm.solve(source=np.zeros((9, 5)), conditions=ends).resultants.round(6).tolist()
        [-3.0, 3.0]
    """

    where: Any
    total: Any = None
    per_area: Any = None
    pressure: Any = None

    def __post_init__(self) -> None:
        if sum(given is not None for given in (self.total, self.per_area, self.pressure)) != 1:
            raise InputError("A Load takes one of total, per_area and pressure. Give just one.")


@dataclass(frozen=True)
class Film:
    """Convection: the flux inwards is `coefficient` times the `ambient` less the solution.

    Args:
        where: The part of the surface.
        coefficient: The film coefficient, zero or more.
        ambient: The value far from the surface.

    Examples:
        >>> air = dcrm.conditions.Film("top", coefficient=25, ambient=293)
    """

    where: Any
    coefficient: Any
    ambient: Any = 0
