"""A family's named parameters, with their distributions as tables that need no code."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy
import torch
from torch import Tensor

from dcrm._support.errors import InputError, printable, suggestion

#: The probabilities at which a distribution is tabled. They crowd towards the tails.
LEVELS = torch.special.ndtr(torch.linspace(-5, 5, 2049, dtype=torch.float64)).numpy()
LEVELS[[0, -1]] = 0, 1
# An unbounded parameter's range leaves out this probability at each end: training hardly sees it.
_TAIL = 1e-3
# A surrogate still answers past a parameter's ends, by this share of its range.
_OVERSHOOT = 0.05
# A tail is followed past its table by as far again as the table's end is from this probability.
_FAR = 1e-4
#: The calls that take parameters by keyword have these keywords too.
RESERVED = ("field", "family", "tolerance", "bound", "self")


@dataclass(frozen=True)
class Space:
    names: tuple[str, ...]
    #: [parameter, level]
    quantiles: np.ndarray
    #: [parameter, end]: the range that the training covered.
    ranges: np.ndarray

    @classmethod
    def of(cls, declared: Any, owner: str) -> "Space":
        if not (isinstance(declared, Mapping) and declared):
            raise InputError(
                f"{owner} has no parameters that vary. Declare them, as in parameters = "
                '{"width": (1, 2)}.'
            )
        for name in declared:
            if not isinstance(name, str) or name in RESERVED:
                raise InputError(f"{owner} cannot have a parameter named {name!r}. Rename it.")
        quantiles, ranges = zip(*(_tabled(*item) for item in declared.items()), strict=True)
        return cls(tuple(declared), np.array(quantiles), np.array(ranges))

    def at(self, levels: np.ndarray) -> np.ndarray:
        """From points in the unit cube, (N, parameters), to the parameters' values."""
        pairs = zip(levels.T, self.quantiles, strict=True)
        return np.stack([np.interp(column, LEVELS, table) for column, table in pairs], 1)

    def latin_hypercube(self, count: int, rng: np.random.Generator) -> np.ndarray:
        return self.at(scipy.stats.qmc.LatinHypercube(len(self.names), rng=rng).random(count))

    def named(self, values: np.ndarray) -> dict[str, float]:
        return dict(zip(self.names, values.tolist(), strict=True))

    def scaling(self) -> np.ndarray:
        """[3, parameter]: whether a network is given its logarithm; the centre; and the spread."""
        rows = []
        for table in self.quantiles:
            logs, deciles = table[0] > 0 and _is_logarithmic(table), _deciles(table)
            low, middle, high = np.log(deciles) if logs else deciles
            rows.append([logs, middle, high - low])
        return np.array(rows, float).T

    @cached_property
    def limits(self) -> np.ndarray:
        """[parameter, end]: the values past which a surrogate's answer would be an extrapolation.

        They allow for an optimiser's overshoot and for rare draws from an unbounded distribution,
        and are measured in the logarithm for a parameter that spans decades.
        """
        rows = []
        for table, ends in zip(self.quantiles, self.ranges, strict=True):
            logs = table[1] > 0 and _is_logarithmic(table)
            own = np.log(table.clip(min=table[0] if table[0] > 0 else table[1])) if logs else table
            span = np.ptp(np.interp(ends, table, own))
            tails = abs(own[[0, -1]] - np.interp([_FAR, 1 - _FAR], LEVELS, own))
            limits = own[[0, -1]] + [-1, 1] * np.maximum(1.001 * _OVERSHOOT * span, tails)
            rows.append(np.exp(limits) if logs else limits)
        return np.array(rows)

    def beyond(self, values: Tensor) -> Tensor:
        """Return which of these values, (..., parameters), lie outside the `limits`."""
        low, high = torch.from_numpy(self.limits.T)
        return (values < low) | (values > high)

    def first_beyond(self, values: Tensor) -> str:
        """Return a clause that names the first of these values, (N, parameters), that is beyond."""
        row, index = self.beyond(values).nonzero()[0].tolist()
        low, high = self.ranges[index]
        return (
            f"{printable(self.names[index])} is {values[row, index]:g}, far outside the range from "
            f"{low:g} to {high:g} that the surrogate was trained on"
        )

    def stacked(self, given: Mapping[str, Any]) -> Tensor:
        """A call's parameters, broadcast to (..., parameters) in float64, and checked."""
        for name in given.keys() - self.names:
            raise InputError(
                f"{name!r} is no parameter.{suggestion(name, list(self.names))} The parameters are "
                f"{', '.join(self.names)}."
            )
        if missing := [name for name in self.names if given.get(name) is None]:
            raise InputError(
                f"There is no value for {', '.join(missing)}. Give each parameter one."
            )
        columns = [column(name, given[name]) for name in self.names]
        for name, values, (low, high) in zip(self.names, columns, self.ranges, strict=True):
            least, most = map(float, values.detach().aminmax()) if values.numel() else (low, high)
            if not -np.inf < least <= most < np.inf:
                raise InputError(
                    f"{name} is not finite. Give it a number from {low:g} to {high:g}."
                )
        try:
            return torch.stack(torch.broadcast_tensors(*columns), -1)
        except RuntimeError:
            shapes = ", ".join(
                f"{k} {tuple(v.shape)}" for k, v in zip(self.names, columns, strict=True)
            )
            raise InputError(f"The parameters' shapes do not broadcast: {shapes}.") from None


def _deciles(table: np.ndarray) -> np.ndarray:
    """Return the first decile, the median and the last decile."""
    return np.interp([0.1, 0.5, 0.9], LEVELS, table)


def _is_logarithmic(table: np.ndarray) -> bool:
    """Return whether a positive parameter is much more symmetric in its logarithm."""
    low, middle, high = _deciles(table)
    return bool(abs(low * high - middle**2) < abs(low + high - 2 * middle) * middle / 2)


def column(name: str, values: Any) -> Tensor:
    if isinstance(values, Tensor):
        return values.to("cpu", torch.float64)
    try:
        return torch.from_numpy(np.array(values, np.float64))
    except (TypeError, ValueError):
        raise InputError(f"{name} must be a number, or an array of numbers.") from None


def _tabled(name: str, given: Any) -> tuple[np.ndarray, np.ndarray]:
    inverse = getattr(given, "ppf", None) or getattr(given, "icdf", None)
    try:
        if inverse is None:
            low, high = map(float, given)
            table = low + (high - low) * LEVELS
            ends = table[[0, -1]]
        else:
            table, tails = np.array(inverse(LEVELS), float), inverse([_TAIL, 1 - _TAIL])
            bounded = np.isfinite(table[[0, -1]])
            ends = np.where(bounded, table[[0, -1]], tails)
            table[[0, -1]] = np.where(bounded, ends, table[[1, -2]])
        smooth = len(np.unique(table)) > len(table) / 2  # a discrete one's quantiles repeat
        if not (np.isfinite(table).all() and table[0] < table[-1] and smooth):
            raise ValueError
    except (TypeError, ValueError):
        raise InputError(
            f"The parameter {name} must be (low, high), with low under high, or one of SciPy's "
            "continuous distributions."
        ) from None
    return table, ends
