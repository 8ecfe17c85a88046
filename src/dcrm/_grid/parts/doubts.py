"""Finding a peak of stress or flux that is singular, and so never converges."""

import numpy as np

from dcrm._compiler.laws import Law
from dcrm._grid.parts.action import Action
from dcrm._grid.parts.facets import Facets
from dcrm._grid.parts.selecting import place
from dcrm._grid.problem import Problem

# A singular point spoils the fit within so many cells.
_NEAR = 2.0
# The cosines of two facets' normals under which they meet sharply, and over which they are flat.
_SHARP, _FLAT = 0.55, 0.9
# A peak must be this much above the median to be one.
_PEAKED = 1.02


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
