"""Where a grid lies in a scanner's space."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np


@dataclass(frozen=True)
class Placement:
    """Its first point, a unit vector for each axis, and the unit of length if that is known."""

    origin: tuple[float, ...] = (0.0, 0.0, 0.0)
    directions: tuple[tuple[float, ...], ...] = ((1.0, 0.0, 0.0), (0.0, 1.0, 0.0), (0.0, 0.0, 1.0))
    unit: str = ""

    @classmethod
    def of(cls, given: Any) -> "Placement":
        """From itself, from the numbers that NumPy saved of it, or from None."""
        if given is None or isinstance(given, Placement):
            return given or cls()
        origin, *directions = map(tuple, np.reshape(given, (4, 3)).tolist())
        return cls(origin, tuple(directions))

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        return np.array([self.origin, *self.directions], dtype).ravel()

    @property
    def signs(self) -> np.ndarray:
        """For each axis, -1 if it runs against the scanner's axis that it is nearest to."""
        return np.array([np.sign(max(direction, key=abs)) for direction in self.directions])

    def with_axes(self, order: Sequence[int]) -> Self:
        """Those come first, and any other last."""
        ordered = tuple(self.directions[k] for k in dict.fromkeys([*order, 0, 1, 2]))
        return replace(self, directions=ordered)

    def moved(self, steps: Sequence[float]) -> Self:
        shift = np.dot(steps, self.directions[: len(steps)])
        return replace(self, origin=tuple(np.add(self.origin, shift).tolist()))
