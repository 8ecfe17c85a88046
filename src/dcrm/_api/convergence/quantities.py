"""A user's function of a result, as one vector of numbers that can be compared across grids."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from dcrm._support.errors import InputError
from dcrm._support.result import Result

Function = Callable[[Result], Mapping[str, Any]]


class Quantities:
    """Calls the function, and joins all that it returns into one vector."""

    def __init__(self, function: Function, result: Result) -> None:
        self.function = function
        named = self._named(result)
        self._shapes = {name: values.shape for name, values in named.items()}
        for name in (name for name, values in named.items() if not np.isfinite(values).all()):
            raise InputError(
                f"The quantity {name} is not finite. If it is read at a point, move that point "
                "into the part."
            )
        #: The vector on the given grid.
        self.given = np.concatenate([values.ravel() for values in named.values()])

    def __call__(self, result: Result) -> np.ndarray:
        named = self._named(result)
        shapes = {name: values.shape for name, values in named.items()}
        for name in (k for k in {**self._shapes, **shapes} if shapes.get(k) != self._shapes.get(k)):
            raise InputError(
                f"The quantity {name} has shape {self._shapes.get(name)} on the given grid, and "
                f"{shapes.get(name)} on another. Reduce a field to a few numbers, or read it at "
                "fixed places with result.at(points)."
            )
        return np.concatenate([named[name].ravel() for name in self._shapes])

    def if_possible(self, result: Result) -> np.ndarray:
        """Return the vector for an altered result, or NaN if the function cannot take that."""
        try:
            with np.errstate(all="ignore"):
                return self(result)
        except (ValueError, LookupError, ArithmeticError):
            return np.full_like(self.given, np.nan)

    def places(self) -> dict[str, np.ndarray]:
        """Return, for each quantity and in its shape, where its numbers lie in the vector."""
        found, start = {}, 0
        for name, shape in self._shapes.items():
            found[name] = np.arange(start, start := start + math.prod(shape)).reshape(shape)
        return found

    def _named(self, result: Result) -> dict[str, np.ndarray]:
        given = self.function(result)
        try:
            named = {str(name): np.array(values, float) for name, values in given.items()}
        except (AttributeError, TypeError, ValueError):
            named = {}
        if not named or not all(values.size for values in named.values()):
            raise InputError(
                "quantities must return a dict of numbers or vectors, as in "
                "lambda result: {'peak': result.von_mises.max()}."
            )
        return named
