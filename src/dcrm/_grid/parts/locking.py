"""Finding the solids that plain cells would make too stiff."""

from itertools import permutations

import numpy as np

from dcrm._compiler.laws import Law
from dcrm._grid.grid import AXES
from dcrm._grid.problem import Problem

# Cells lock if they add this share to the stiffness in bending, and so much of the motion is that.
_TOO_STIFF, _BENT = 0.08, 0.2
# A member is slender if it is this many times as long as it is thick.
_SLENDER = 3
_SAMPLED_LINES = 64


def about_locking(law: Law, problem: Problem, u: np.ndarray) -> str | None:
    """Of a solid's first sample. A multilinear cell shears as it bends, which in a member of
    thickness t, on cells of length h, adds about (G / E) (h / t)^2 to the stiffness."""
    grid = problem.grid
    mask = problem.mask[0, 0].numpy() if "mask" in problem.fields else None
    for along, across in permutations(range(grid.dim), 2) if not law.is_enhanced else ():
        thickness = grid.spacing[across] * _median_run(mask, across, grid.cells)
        excess = 0.4 * (grid.spacing[along] / thickness) ** 2
        if excess < _TOO_STIFF or grid.size[along] < _SLENDER * thickness:
            continue
        if grid.periodic[across] and mask is None:
            continue
        twist = np.diff(np.diff(u[along], axis=along), axis=across)
        twist /= grid.spacing[along] * grid.spacing[across]
        inside = np.ones(twist.shape, bool) if mask is None else _trimmed(mask, twist.shape)
        curvature = np.sqrt(np.square(twist[inside]).mean()) if inside.any() else 0.0
        if curvature * grid.size[along] ** 2 / 2 > _BENT * np.abs(u).max():
            return (
                f"The part bends along {AXES[along]}, where its cells are "
                f"{grid.spacing[along]:.3g} long and it is about {thickness:.3g} thick. Plain "
                f"cells then lock, and it may be {1 + excess:.2g} times too stiff. Use "
                "Elasticity(element='enhanced'), or shorter cells."
            )
    return None


def _trimmed(mask: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """For differences that are at the nodes along a third axis, or that miss a periodic cell."""
    return np.pad(mask, [(0, 1)] * mask.ndim)[*map(slice, shape)]


def _median_run(mask: np.ndarray | None, axis: int, cells: tuple[int, ...]) -> float:
    """Of solid cells along an axis."""
    if mask is None:
        return cells[axis]
    some = [
        slice(None, None, 1 if k == axis else -(-n // _SAMPLED_LINES)) for k, n in enumerate(cells)
    ]
    lines = np.moveaxis(mask[*some], axis, -1)
    changes = np.flatnonzero(np.diff(lines, prepend=False, append=False))
    return float(np.median(changes[1::2] - changes[::2])) if len(changes) else cells[axis]
