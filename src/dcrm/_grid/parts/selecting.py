"""Evaluating a condition's region and its values at points."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from dcrm._grid.grid import AXES
from dcrm._support.devices import moved
from dcrm._support.errors import InputError


def place(point: Any) -> str:
    """Return a point as text, to four digits or two decimals, whichever is finer."""
    numbers = [float(x) for x in point]
    return f"({', '.join(f'{x:.4g}' if abs(x) < 100 else f'{round(x, 2):.15g}' for x in numbers)})"


def chosen_among(where: Any, points: np.ndarray) -> np.ndarray:
    """Return whether each point, [..., axis], is in a region given by a function or by ranges."""
    flat = points.reshape(-1, points.shape[-1])
    if isinstance(where, Mapping):
        chosen = _within(where, flat)
    elif callable(where):
        chosen = np.asarray(_called(where, flat))
    else:
        raise InputError(
            'Its where must be a side\'s name, {"face": point}, a function or a dict of ranges.'
        )
    if chosen.dtype != bool or chosen.shape not in ((), (len(flat),)):
        raise InputError(
            "Its where must return True or False for each point, as in lambda x, y: x > 0.5."
        )
    return np.broadcast_to(chosen, len(flat)).reshape(points.shape[:-1])


def _within(ranges: Mapping[Any, Any], points: np.ndarray) -> np.ndarray:
    measures = dict(zip(AXES, points.T, strict=False))
    chosen = np.ones(len(points), bool)
    try:
        if "centre" in ranges:
            centre = np.array(ranges["centre"], float).reshape(points.shape[1])
            squares = [
                (x - c) ** 2 for x, c in zip(points.T, centre, strict=True) if not np.isnan(c)
            ]
            measures["radius"] = np.sqrt(sum(squares))
        if not ranges or ("centre" in ranges and "radius" not in ranges):
            raise ValueError
        for name in ranges.keys() - {"centre"}:
            low, high = np.array(ranges[name], float).reshape(2)
            slack = 1e-9 * np.abs(points).max()
            chosen &= ~((measures[name] < low - slack) | (measures[name] > high + slack))
    except (KeyError, TypeError, ValueError):
        raise InputError(
            f"Its where may give [LOW, HIGH] for {', '.join(AXES[: points.shape[1]])}, and for the "
            f"radius from a centre of {points.shape[1]} coordinates, or else a point on a face. "
            f"It is {dict(ranges)!r:.200}."
        ) from None
    return chosen


def _called(function: Callable[..., Any], points: np.ndarray) -> Any:
    """Call it with one array for each coordinate, or with them stacked if it takes just one."""
    for arguments in (tuple(points.T), (points.T,)):
        try:
            inspect.signature(function).bind(*arguments)
        except TypeError:
            continue
        except ValueError:  # it is built in, and has no signature
            pass
        found = function(*arguments)
        # Its author may have taken a point for a row.
        by_row = len(arguments) == 1 and np.shape(found) == points.shape[1:] != points.shape[:1]
        return function(points) if by_row and np.asarray(found).dtype == bool else found
    raise InputError(f"Its function must take ({', '.join(AXES[: points.shape[1]])}).")


def values_at(
    name: str, given: Any, points: np.ndarray, count: int, spread: bool = False
) -> Tensor:
    """Return an option's values as [point, component], with `count` components.

    With `spread`, one number may stand for all the components.
    """
    found = _called(given, points) if callable(given) else given
    listed = isinstance(found, list | tuple) or np.ndim(
        found if not isinstance(found, Tensor) else found.detach()
    ) > callable(given)
    try:
        rows = [
            moved(row, "cpu", torch.float64)
            if isinstance(row, Tensor)
            else torch.tensor(np.array(row, float))
            for row in (found if listed else [found])
        ]
        values = torch.stack([row.expand(len(points)) for row in rows], 1)
    except (TypeError, ValueError, RuntimeError):
        values = torch.empty(0, 0)
    if values.shape[1] not in (count, 1 if spread else count) or not values.isfinite().all():
        what = (
            "one finite number" if count == 1 else f"{count} finite numbers, one for each component"
        )
        raise InputError(f"Its {name} must be {what}.")
    return values.expand(-1, count)
