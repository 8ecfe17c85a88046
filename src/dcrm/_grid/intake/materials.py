"""From the values or colours of an image to the properties of its phases."""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass
from itertools import combinations, pairwise
from typing import Any

import numpy as np

from dcrm._support.errors import InputError, warn

PROPERTIES = {"coefficient": "MODULUS", "poisson_ratio": "RATIO", "expansion": "EXPANSION"}
OPTION = "--materials (in Python, materials=; in training, case.read.materials)"
_NUMBER = r"-?(?:\d+(?:\.\d+)?|\.\d+)(?:[eE][-+]?\d+)?"
_RANGE = re.compile(rf"({_NUMBER})?(?:\.\.|-|:)({_NUMBER})?")
_LISTED = 8


@dataclass(frozen=True)
class _Material:
    name: str
    low: float
    high: float
    #: The first of `PROPERTIES`, or more.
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
        if low > high or not 0 < len(properties) <= len(PROPERTIES):
            raise ValueError
    except (ValueError, TypeError, OverflowError):
        raise InputError(
            f"{name}={value} is no material. Write {OPTION} as VALUE=PROPERTY, LOW-HIGH=PROPERTY "
            "or #RRGGBB=PROPERTY, and for elasticity as VALUE=MODULUS:RATIO[:EXPANSION]."
        ) from None
    return _Material(name, low, high, properties, colour is not None)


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


def warn_of_labels(coefficient: np.ndarray) -> None:
    """One or two bytes a value is how images hold their phases."""
    if (
        coefficient.dtype.kind in "iu"
        and coefficient.itemsize <= 2
        and coefficient.max(initial=0) > 1
    ):
        warn(
            f"coefficient is {coefficient.dtype}, with {listing(coefficient)}, which are taken as "
            "they are. If they are an image's labels, give materials= to dcrm.effective or "
            "dcrm.read; if not, convert them to floats."
        )


class Materials:
    """Where one range ends at the value at which another starts, that value goes to the higher.

    In an image of whole numbers that would decide a whole phase, so there it is refused.
    """

    def __init__(self, given: Mapping[Any, Any]) -> None:
        self._all = sorted((_parsed(*item) for item in given.items()), key=lambda m: m.low)
        for one, other in combinations(self._all, 2):
            if other.low <= one.high and not one.low < one.high == other.low < other.high:
                raise InputError(f"The materials {one.name} and {other.name} overlap. Part them.")
        self._solid = [material for material in self._all if material.properties[0]]
        #: The fields that they give, and whether they are named by colour.
        self.names = [*PROPERTIES][: max((len(m.properties) for m in self._all), default=0)]
        self.by_colour = any(material.is_colour for material in self._all)
        self.has_void = len(self._solid) < len(self._all)
        for material in self._solid:
            if (count := len(material.properties)) < len(self.names):
                lacking = "Poisson's ratio" if count == 1 else "expansion"
                raise InputError(
                    f"The material {material.name} has no {lacking}, and others have. Write it as "
                    f"VALUE={':'.join(PROPERTIES[name] for name in self.names)}."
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
        if self.by_colour and image.shape[-1:] not in ((3,), (4,)):
            raise InputError(
                "materials names colours, so the labels' last axis must be R, G and B."
            )
        return packed(image[..., :3]) if self.by_colour else image

    def __call__(self, image: np.ndarray) -> dict[str, np.ndarray]:
        """What is missing, as NaN, stays so."""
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
