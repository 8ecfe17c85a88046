"""The property against the size of a sample's parts, which tells if it is representative."""

import warnings
from collections.abc import Callable, Sequence
from itertools import product
from typing import Any

import numpy as np

from dcrm._api.effective.material import Material
from dcrm._api.effective.tensor import Values, stacked
from dcrm._grid.grid import by
from dcrm._support.errors import AccuracyWarning, InputError, warn

_MOST = 16


def check(most: Any, material: Material) -> None:
    cells = material.grid.cells
    limit = min(_MOST, min(n for n in (*cells, 2 * _MOST) if n > 1) // 2)
    if not isinstance(most, int | np.integer) or not 2 <= most <= limit:
        raise InputError(
            "subvolumes is the most parts into which each side is cut: a whole number from 2, and "
            f"for {by(cells)} cells at most {limit}. It is {most!r}."
        )
    if any(material.grid.periodic):
        raise InputError(
            "The parts of a periodic cell are not periodic. For subvolumes, give apparent= or an "
            "axis with free sides."
        )


def survey(
    tests: Sequence[Material],
    whole: Values,
    most: int,
    measure: Callable[[list[Material]], Values],
    report: Callable[[float], Any],
) -> tuple[Values, bool]:
    """Return the statistics of the parts, and whether all their solves converged.

    Each side is cut into `most` parts, then into one fewer, and so on down to the whole.
    """
    cells, rows, converged = np.array(tests[0].grid.cells), [], True
    for cuts in range(most, 0, -1):
        sides = np.maximum(1, cells // cuts)
        starts = [
            np.unique(np.linspace(0, n - side, cuts).round().astype(int))
            for n, side in zip(cells, sides, strict=True)
        ]
        parts = [whole] if cuts == 1 else []
        for corner in product(*starts) if cuts > 1 else ():
            spans = [*map(slice, corner, corner + sides)]
            with warnings.catch_warnings(action="ignore", category=AccuracyWarning):
                parts.append(measure([test.part(spans) for test in tests]))
            converged &= bool(parts[-1].get("converged", True))
            report(1 / np.prod([*map(len, starts)]))
        values = np.array([part["effective"] for part in parts])
        spread = values.std(0, ddof=1) if parts[1:] else np.full_like(values[0], np.nan)
        rows.append(
            {"cells": sides, "count": len(parts), "mean": values.mean(0), "std": spread}
            | {"min": values.min(0), "max": values.max(0)}
        )
    if not converged:
        warn("Some of the subvolumes did not reach the tolerance. Loosen it.")
    return stacked(rows), converged
