"""When a part's answer would change much on a finer grid: a singular peak, or locking."""

from itertools import permutations

import numpy as np

from dcrm._compiler.laws import Law
from dcrm._grid.grid import AXES
from dcrm._grid.parts.acting import Action
from dcrm._grid.parts.facets import Facets
from dcrm._grid.parts.selecting import place
from dcrm._grid.problem import Problem

# A singular point spoils the fit within so many cells.
_NEAR = 2.0
# The cosines of two facets' normals under which they meet sharply, and over which they are flat.
_SHARP, _FLAT = 0.55, 0.9
# A peak must be this much above the median to be one.
_PEAKED = 1.02
# Cells lock if they add this share to the stiffness in bending, and so much of the motion is that.
_TOO_STIFF, _BENT = 0.08, 0.2
# A member is slender if it is this many times as long as it is thick.
_SLENDER = 3
_SAMPLED_LINES = 64


def about_peak(
    law: Law,
    sample: Problem,
    facets: Facets,
    actions: list[Action],
    sizes: np.ndarray,
    origin: np.ndarray,
) -> str | None:
    """`sizes` are those of the stress or flux at each distinct vertex."""
    if not sizes.max() > _PEAKED * np.median(sizes):
        return None
    vertices, normals = (v.detach().numpy() for v in (facets.vertices, facets.normals))
    peak = vertices[facets.mesh[0] == sizes.argmax()][0]
    near = np.flatnonzero(
        np.linalg.norm((vertices - peak) / sample.grid.spacing, axis=2).min(1) < _NEAR
    )
    centres, cosines = vertices[near].mean(1), normals[near] @ normals[near].T
    inward = np.einsum("ijk,jk->ij", centres[:, None] - centres, normals[near]) > 0
    cause = "a sharp inner corner" if ((cosines < _SHARP) & inward & inward.T).any() else None
    nodes = facets.nodes_of(facets.cells[near])
    if law.kinematics:  # a roller on a plane of symmetry does no harm
        clamped = sample.dirichlet[0].all(0).numpy().take(nodes).any()
        clamped &= not actions or any(
            len(a.components) == law.components and _reaches(a, nodes) for a in actions
        )
        cause = cause or ("a support" if clamped else None)
    for action in (action for action in actions if action.fixed is not None):
        held = np.isin(near, action.facets)
        if (cosines[held][:, ~held] > _FLAT).any() or (
            not len(action.facets) and _reaches(action, nodes)
        ):
            cause = cause or "the end of a support"
    if (loads := sample.fields.get("point_load")) is not None:
        cause = cause or (
            "a point load" if loads[0].detach().ne(0).any(0).numpy().take(nodes).any() else None
        )
    return cause and (
        f"The surface's highest {'stress' if law.kinematics else 'flux'}, {sizes.max():.4g} at "
        f"{place(peak + origin)}, is at {cause}, and will not converge on finer grids. Read it a "
        "few cells away, or model the fillet or the fixing that is really there."
    )


def _reaches(action: Action, nodes: np.ndarray) -> bool:
    return action.nodes is not None and bool(np.isin(nodes, action.nodes).any())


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
