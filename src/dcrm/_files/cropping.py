"""Taking a box of cells out of a file's grid."""

from dataclasses import dataclass

import numpy as np

from dcrm._files.options import option
from dcrm._grid.grid import AXES, Grid, at, by
from dcrm._support.errors import InputError


@dataclass(frozen=True)
class Crop:
    whole: Grid
    #: For each axis, the cells that are kept.
    spans: tuple[range, ...]

    @classmethod
    def of(cls, whole: Grid, ends: tuple[tuple[int | None, int | None], ...]) -> "Crop":
        spans = tuple(
            range(first or 0, count if stop is None else stop)
            for (first, stop), count in zip(ends, whole.cells, strict=False)
        )
        inside = all(0 <= s.start < s.stop <= n for s, n in zip(spans, whole.cells, strict=False))
        if len(ends) != whole.dim or not inside:
            raise InputError(
                f"The crop does not lie within {by(whole.cells)} cells. Give {option('crop')} as "
                f"FIRST:STOP for each axis, as in {','.join(f'0:{n}' for n in whole.cells)}."
            )
        return cls(whole, spans)

    def __str__(self) -> str:
        ends = ", ".join(f"{k} {s.start}:{s.stop}" for k, s in zip(AXES, self.spans, strict=False))
        return f"{ends}, of {by(self.whole.cells)} cells"

    @property
    def grid(self) -> Grid:
        whole = self.whole
        nodes = (len(s) + 1 - wraps for s, wraps in zip(self.spans, whole.periodic, strict=True))
        size = (len(s) * h for s, h in zip(self.spans, whole.spacing, strict=True))
        return Grid(tuple(nodes), tuple(size), whole.periodic)

    def __call__(self, values: np.ndarray) -> np.ndarray:
        """(N, components, *grid), by cell or at the nodes, or constant."""
        if max(values.shape[2:]) == 1:
            return values
        counts = zip(self.spans, values.shape[2:], self.whole.cells, strict=True)
        return values[at(*(slice(s.start, s.stop + n - cells) for s, n, cells in counts))].copy()
