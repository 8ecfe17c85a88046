"""The connected components of a set of cells, on a grid that may be periodic."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import ndimage


@dataclass(frozen=True)
class ConnectedComponents:
    """A part is connected inside the grid. A piece, or component, may join parts across its ends.

    Both are numbered from 1, and 0 stands for the cells outside the set.
    """

    #: The part of each cell.
    parts: np.ndarray
    #: The piece of each part.
    owners: np.ndarray
    #: For each piece, the sum of w w' over the windings w of closed paths in it, in periods. Where
    #: a diagonal entry is above zero, the piece runs without end along that axis.
    windings: np.ndarray

    @property
    def count(self) -> int:
        return len(self.windings) - 1

    @property
    def labels(self) -> np.ndarray:
        """The piece of each cell."""
        return self.owners[self.parts]

    def touching(self, axis: int, end: int) -> np.ndarray:
        """Which pieces touch a face."""
        found = np.zeros(self.count + 1, dtype=bool)
        found[self.owners[np.moveaxis(self.parts, axis, 0)[end]]] = True
        found[0] = False
        return found

    def spanning(self, axis: int) -> np.ndarray:
        """Which touch both faces across an axis."""
        return self.touching(axis, 0) & self.touching(axis, -1)

    def cells_of(self, chosen: np.ndarray) -> np.ndarray:
        """Which cells lie in the chosen pieces."""
        (parts,) = np.nonzero(chosen[self.owners])
        return self.parts == parts[0] if len(parts) == 1 else chosen[self.owners][self.parts]


def find_components(
    cells: np.ndarray, periodic: Sequence[bool], *, by_corners: bool
) -> ConnectedComponents:
    """Cells are connected by their faces and, with `by_corners`, by any shared node."""
    dim = cells.ndim
    if cells.all():  # one part, which needs no search
        ones = np.broadcast_to(np.int32(1), cells.shape)
        return ConnectedComponents(ones, np.arange(2), np.array([[[0]], [[1]]]) * np.diag(periodic))
    # With the first layer repeated after the last, every contact across an end lies inside.
    padded = (
        np.pad(cells, [(0, int(wraps)) for wraps in periodic], "wrap") if any(periodic) else cells
    )
    parts, count = ndimage.label(padded, np.ones((3,) * dim) if by_corners else None)
    joins = defaultdict(list)
    for axis in np.flatnonzero(periodic):
        step = np.eye(dim, dtype=int)[axis]
        codes = parts.take(0, axis).astype(np.int64) * (count + 1) + parts.take(-1, axis)
        for low, high in zip(*np.divmod(np.unique(codes[codes > 0]), count + 1), strict=True):
            joins[high].append((low, step))
            joins[low].append((high, -step))

    roots, shifts = np.arange(count + 1), np.zeros((count + 1, dim), dtype=int)
    windings, seen = np.zeros((count + 1, dim, dim)), set()
    for root in sorted(joins):
        waiting = [] if root in seen else [root]
        seen.add(root)
        while waiting:
            part = waiting.pop()
            for other, step in joins[part]:
                if other in seen:
                    winding = shifts[part] + step - shifts[other]
                    windings[root] += np.outer(winding, winding)
                else:
                    seen.add(other)
                    roots[other], shifts[other] = root, shifts[part] + step
                    waiting.append(other)
    kept, owners = np.unique(roots, return_inverse=True)
    inside = tuple(slice(n) for n in cells.shape)
    return ConnectedComponents(parts[inside], owners.astype(parts.dtype), windings[kept])
