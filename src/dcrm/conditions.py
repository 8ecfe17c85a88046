"""Supports, loads and films, on a named side or on any part of the true surface.

`where` is one of these:

- A side's name: "left" and "right" along x, "bottom" and "top" along y, "back" and "front" along
  z. It is the flat surface at that end of the part.
- `{"face": point}`: the smooth face nearest that point, out to its sharp edges, as in a CAD
  program. A list of points picks several faces.
- A function of the coordinates, `(x, y)` or `(x, y, z)`, as arrays of points on the surface. It
  returns whether each is chosen. Those points lie within about a tenth of a cell of a curved face.
- A dict of ranges, all of which must hold, as in `{"x": (0, 2)}`. With a `centre`, `radius` is a
  range of the distance from that. A centre's coordinate of None makes it an axis.

A function or ranges leave out a face that they only graze, by up to a cell, beside one that they
take.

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
    """A force or a moment, or a flow of heat into the part.

    Give one of `total`, `per_area`, `pressure` and `moment`, or `total` and `moment` together.

    Args:
        where: The part of the surface.
        total: Spread evenly over that part. In 2-D it is for a unit thickness.
        per_area: A traction, or a flux inwards.
        pressure: On a solid. It pushes along the undeformed normal.
        moment: On a solid: a vector in 3-D, and in 2-D a number, positive anticlockwise. It is
            spread as a distributed coupling spreads it, by a traction that varies linearly.
        about: The point at which `total` acts, and about which `moment` is taken. By default it is
            the centroid of that part of the surface.

    Examples:
        >>> ends = [dcrm.conditions.Fixed("left"), dcrm.conditions.Load("right", total=3)]
        >>> dcrm.solve(source=np.zeros((9, 5)), conditions=ends).resultants.round(6).tolist()
        [-3.0, 3.0]
    """

    where: Any
    total: Any = None
    per_area: Any = None
    pressure: Any = None
    moment: Any = None
    about: Any = None

    def __post_init__(self) -> None:
        resultant = self.moment if self.total is None else self.total
        if sum(given is not None for given in (resultant, self.per_area, self.pressure)) != 1:
            raise InputError(
                "A Load takes one of total, per_area and pressure, or a moment, alone or with "
                "total. Give just one."
            )
        if self.about is not None and resultant is None:
            raise InputError("A Load's about goes with total or moment. Leave it out.")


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
