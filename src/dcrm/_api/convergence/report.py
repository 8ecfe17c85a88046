"""What `dcrm.convergence` returns."""

from typing import Any

import numpy as np

from dcrm._grid.grid import by
from dcrm._support.errors import printable


class _ByName(dict[str, Any]):
    def __getattr__(self, name: str) -> Any:
        if name not in self:
            raise AttributeError(f"There is no {name!r}; there are {', '.join(self)}.")
        return self[name]


class Estimate(_ByName):
    """One quantity's `value`, `error`, `refined`, `converges`, `order` and `note`."""

    def __repr__(self) -> str:
        return _table({"": self})


class Convergence(_ByName):
    """An `Estimate` for each quantity, by its name, as a key or an attribute."""

    #: The cells of each grid on which the whole problem was solved, from coarse to fine.
    _grids: tuple[tuple[int, ...], ...] = ()

    def __repr__(self) -> str:
        return f"The grid's error, from {', '.join(map(by, self._grids))} cells:\n{_table(self)}"


def _table(estimates: dict[str, Estimate]) -> str:
    """Return a row for each number, and the notes beneath."""
    rows, notes = [("quantity", "value", "error", "refined", "converges")], []
    for name, estimate in estimates.items():
        columns = [np.asarray(estimate[key]) for key in ("value", "error", "refined")]
        for index in np.ndindex(columns[0].shape):
            value, error, refined = (float(column[index]) for column in columns)
            label = printable(name) + (str(list(index)) if index else "")
            share = (
                f" ({100 * error / abs(value):.2g}%)"
                if 1e-6 * abs(value) < error < 0.99 * abs(value)
                else ""
            )
            failed = "no" if estimate.converges is False else "unknown"
            verdict = "yes" if np.isfinite(error) else failed
            rows.append((label, f"{value:.6g}", f"{error:.2g}{share}", f"{refined:.6g}", verdict))
        if estimate.note:
            notes.append(f"{printable(name)}: {estimate.note}" if name else estimate.note)
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
    return "\n".join([*lines, *notes])
