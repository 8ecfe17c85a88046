"""From the values or colours of an image to the properties of its phases."""

import math
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from itertools import pairwise, zip_longest
from typing import Any

import numpy as np

from dcrm._support.errors import InputError

PROPERTIES = {"coefficient": "MODULUS", "poisson_ratio": "RATIO", "expansion": "EXPANSION"}
#: Where any material has four numbers. One that has two then never yields.
PLASTIC = {**dict([*PROPERTIES.items()][:2]), "yield_stress": "YIELD", "hardening": "HARDENING"}
_ELASTIC = (1e30, 0.0)
OPTION = "--materials (in Python, materials=; in training, case.read.materials)"
_NUMBER = r"-?(?:\d+(?:\.\d+)?|\.\d+)(?:[eE][-+]?\d+)?"
_RANGE = re.compile(rf"({_NUMBER})?(?:\.\.|-|:)({_NUMBER})?")
_LISTED = 8


@dataclass(frozen=True)
class _Material:
    key: Any
    name: str
    low: float
    high: float
    #: The first of `PROPERTIES`, or more; or `PLASTIC`.
    properties: tuple[float, ...]
    is_colour: bool


def _parsed(key: Any, value: Any) -> _Material:
    name, colour = str(int(key) if isinstance(key, bool) else key).strip(), None
    try:
        if isinstance(key, tuple) and len(key) == 2:
            low, high = map(float, key)
        elif re.fullmatch(_NUMBER, name):
            low = high = float(name)
        elif (ends := _RANGE.fullmatch(name)) and (ends[1] or ends[2]):
            low, high = float(ends[1] or -math.inf), float(ends[2] or math.inf)
        else:
            from PIL import ImageColor

            colour = key if isinstance(key, tuple) else ImageColor.getrgb(name)[:3]
            low = high = float(packed(np.array(colour, np.uint8)))
        properties = tuple(
            map(float, value.split(":") if isinstance(value, str) else np.ravel(value))
        )
        if low > high or not 0 < len(properties) <= len(PLASTIC):
            raise ValueError
    except (ValueError, TypeError, OverflowError):
        raise InputError(
            f"{name}={value} is no material. Write {OPTION} as VALUE=PROPERTY, LOW-HIGH=PROPERTY "
            "or #RRGGBB=PROPERTY, for elasticity as VALUE=MODULUS:RATIO[:EXPANSION], and for "
            "plasticity as VALUE=MODULUS:RATIO:YIELD:HARDENING."
        ) from None
    return _Material(key, name, low, high, properties, colour is not None)


def _layout(count: int) -> dict[str, str]:
    return PLASTIC if count == len(PLASTIC) else PROPERTIES


def packed(colours: np.ndarray) -> np.ndarray:
    """From red, green and blue on the last axis to the number 0xRRGGBB."""
    red, green, blue = np.moveaxis(colours >> 8 * (colours.dtype == np.uint16), -1, 0)
    return (red.astype(np.uint32) * 256 + green) * 256 + blue


def listing(values: np.ndarray, *, colours: bool = False) -> str:
    found = np.unique(values).astype(float)
    if colours:
        more = f" and {len(found) - _LISTED:,} more" if len(found) > _LISTED else ""
        return f"the colours {', '.join(f'#{int(value):06x}' for value in found[:_LISTED])}{more}"
    if len(found) > _LISTED:
        return f"{len(found):,} values from {found[0]:g} to {found[-1]:g}"
    return f"the value{'s' if len(found) > 1 else ''} {', '.join(f'{value:g}' for value in found)}"


def refuse_labels(coefficient: np.ndarray) -> None:
    """One or two bytes a value is how images hold their phases."""
    if (
        coefficient.dtype.kind in "iu"
        and coefficient.itemsize <= 2
        and coefficient.max(initial=0) > 1
    ):
        raise InputError(
            f"coefficient is {coefficient.dtype}, as an image's labels are, with "
            f"{listing(coefficient)}. Say what each stands for with {OPTION}. "
            "If they are the property itself, convert them to floats."
        )


class Materials:
    """Where one range ends at the value at which another starts, that value goes to the higher.

    In an image of whole numbers that would decide a whole phase, so there it is refused. In place
    of ranges, a function may map the grey values.
    """

    def __init__(self, given: Mapping[Any, Any] | Callable[..., Any]) -> None:
        self._function = given if callable(given) else None
        if not isinstance(given := {} if callable(given) else given, Mapping):
            raise InputError(
                "materials must be a dict, as in {0: 0, 1: 18000}, or a function of the grey "
                f"values, not {given!r:.60}."
            )
        self._all = sorted(
            (_parsed(*item) for item in given.items()), key=lambda m: (m.low, m.high)
        )
        for one, other in pairwise(self._all):
            if other.low <= one.high and not one.low < one.high == other.low < other.high:
                raise InputError(f"The materials {one.name} and {other.name} overlap. Part them.")
        most = max((len(m.properties) for m in self._all), default=0)
        if (layout := _layout(most)) is PLASTIC:
            self._all = [
                replace(m, properties=m.properties + _ELASTIC) if len(m.properties) == 2 else m
                for m in self._all
            ]
        self._solid = [material for material in self._all if material.properties[0]]
        #: The fields that they give, and whether they are named by colour.
        self.names = [*layout][:most]
        self.by_colour = any(material.is_colour for material in self._all)
        self.has_void = len(self._solid) < len(self._all)
        for material in self._solid:
            if (count := len(material.properties)) < len(self.names):
                lacking = "Poisson's ratio" if count == 1 else self.names[count]
                raise InputError(
                    f"The material {material.name} has no {lacking}, and others have. Write it as "
                    f"VALUE={':'.join(layout[name] for name in self.names)}."
                )

    @property
    def varying(self) -> list[str]:
        """Of the others, one number serves, since it does not matter what a void holds."""
        return [
            name
            for k, name in enumerate(self.names)
            if k == 0 or len({material.properties[k] for material in self._solid}) > 1
        ]

    def labels(self, image: np.ndarray) -> np.ndarray:
        """One number a cell, where materials are named by colour too."""
        if image.dtype == np.uint32:  # as `packed` gives them
            return image
        if self.by_colour and image.shape[-1:] not in ((3,), (4,)):
            raise InputError(
                "materials names colours, so the labels' last axis must be R, G and B."
            )
        return packed(image[..., :3]) if self.by_colour else image

    def fractions(self, image: np.ndarray) -> dict[Any, float]:
        """Each material's share of the cells, by the key that it was given."""
        shares = {}
        for material, following in zip_longest(self._all, self._all[1:]):
            shared = following is not None and following.low == material.high
            if material.low == material.high:
                inside = image == _narrowed(material.low, image)
            else:
                inside = image < material.high if shared else image <= material.high
                inside &= material.low <= image
            shares[material.key] = int(np.count_nonzero(inside)) / image.size
        return shares

    def __call__(self, image: np.ndarray) -> dict[str, np.ndarray]:
        """What is missing, as NaN, stays so."""
        if self._function:
            return _by_function(self._function, image)
        for one, other in pairwise(self._all) if image.dtype.kind != "f" else ():
            if one.high == other.low and (image == one.high).any():
                raise InputError(f"The materials {one.name} and {other.name} overlap. Part them.")
        phases = np.full_like(image, -1, np.int16 if len(self._all) < 2**15 else int)
        for index, material in enumerate(self._all):
            np.copyto(phases, index, where=(material.low <= image) & (image <= material.high))
        if phases.min(initial=0) < 0 and (uncovered := (phases < 0) & ~np.isnan(image)).any():
            found, left = (listing(v, colours=self.by_colour) for v in (image, image[uncovered]))
            raise InputError(
                f"It holds {found}, and {OPTION} does not cover {left}. Give every value a "
                "property; 0 is void."
            )
        rest = self._solid[0].properties[1:] if self._solid else (0.0,) * (len(self.names) - 1)
        rows = [m.properties if m.properties[0] else (0.0, *rest) for m in self._all]
        table, phases = np.array([*rows, (np.nan, *rest)]).T, np.ascontiguousarray(phases)
        return {
            name: column[phases] if name in self.varying else np.full([1] * image.ndim, column[-1])
            for name, column in zip(self.names, table, strict=True)
        }


def _narrowed(label: float, image: np.ndarray) -> float:
    """A whole number is compared with an image of them without converting that."""
    return int(label) if image.dtype.kind in "iu" and label.is_integer() else label


def _by_function(function: Callable[..., Any], image: np.ndarray) -> dict[str, np.ndarray]:
    """It gets the distinct values as floats, all at once if it can take an array."""
    if image.dtype.kind in "iub" and (span := int(image.max()) - (low := int(image.min()))) < 2**20:
        places = np.subtract(image, low, dtype=np.int32 if image.itemsize < 4 else np.int64)
        present = np.zeros(span + 1, bool)
        present[places] = True
        greys, places = np.flatnonzero(present) + low, (present.cumsum(dtype=np.int32) - 1)[places]
    else:
        greys, places = np.unique(image, return_inverse=True)
    greys = greys[~np.isnan(greys)].astype(float)
    with np.errstate(all="ignore"):
        try:
            given = function(greys.copy())
        except (TypeError, ValueError):  # it may have an `if`, or call `math`
            rows = [np.ravel(function(grey)) for grey in greys.tolist()]
            given = tuple(zip_longest(*rows, fillvalue=0.0))
    try:
        columns = [
            np.broadcast_to(np.array(column, float), greys.shape)
            for column in (given if isinstance(given, tuple) else (given,))
        ]
    except (TypeError, ValueError):
        columns = []
    if not 0 < len(columns) <= len(PLASTIC):
        raise InputError(
            "The function in materials must return a property for each grey value, or a tuple of "
            "the modulus, Poisson's ratio, and perhaps the expansion or the yield stress and "
            "hardening."
        )
    if (bad := ~((columns[0] >= 0) & (columns[0] < np.inf))).any():
        raise InputError(
            f"The function in materials gives {columns[0][bad][0]:g} for the grey value "
            f"{greys[bad][0]:g}. Make it finite and at least 0, which is void, for all of "
            f"{listing(greys)}."
        )
    places = places.reshape(image.shape)
    return {
        name: np.append(column, np.nan)[places]
        if name == "coefficient" or np.ptp(column)
        else np.full([1] * image.ndim, column[0])
        for name, column in zip(_layout(len(columns)), columns, strict=False)
    }


@dataclass(frozen=True)
class PowerLaw:
    """The modulus is `scale` times the density to a power, and void where that is not above 0.

    The density is `slope` times the grey value, plus `intercept`. Any `materials` take its place
    on their own ranges.
    """

    scale: float
    exponent: float
    slope: float
    intercept: float
    materials: dict[str, str]

    def __call__(self, greys: np.ndarray) -> np.ndarray:
        density = (self.slope * greys + self.intercept).clip(0)
        moduli = np.where(density > 0, self.scale * density**self.exponent, 0)
        for material in Materials(self.materials)._all:
            if material.properties[1:] or material.is_colour:
                raise InputError(
                    f"Beside a power law, the material {material.name} takes a modulus alone. Give "
                    "Poisson's ratio as --parameters poisson_ratio=0.3."
                )
            moduli[(material.low <= greys) & (greys <= material.high)] = material.properties[0]
        return moduli
