"""Finding a peak of stress or flux that is singular, and so never converges."""

import math

import numpy as np

from dcrm._compiler.laws import Law
from dcrm._grid.parts.action import Action
from dcrm._grid.parts.facets import Facets
from dcrm._grid.parts.selecting import place
from dcrm._grid.problem import Problem

# A singular point spoils the fit within so many cells.
_NEAR = 2.0
# A corner is sharp if the normal turns by more than the angle of this cosine, on a radius of under
# so many cells. The grid cannot tell a fillet of that radius from none.
_TURNED, _TIGHT = 0.85, 2.5
# Two facets whose normals have a larger cosine lie in one plane.
_FLAT = 0.9
# A facet of under this share of a cell's face has no reliable normal.
_LEAST_SOUND_AREA = 0.05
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
    """Return a warning if the highest of `sizes`, one for each vertex, lies at a singular point."""
    if not len(sizes) or not sizes.max() > _PEAKED * np.median(sizes):
        return None
    facet, corner = divmod(int((facets.mesh[0] == sizes.argmax()).argmax()), law.dim)
    local = facets.local.detach().numpy()
    peak, near = facets.cells[facet] + local[facet, corner], np.arange(len(facets))
    for axis, middle in enumerate(peak):
        near = near[abs(facets.cells[near, axis] + 0.5 - middle) < _NEAR + 0.5]
    vertices = facets.cells[near, None] + local[near]
    is_near = np.linalg.norm(vertices - peak, axis=2).min(1) < _NEAR
    near, centres = near[is_near], vertices[is_near].mean(1) * sample.grid.spacing
    if _has_inner_corner(facets, near, centres):
        cause = "a sharp inner corner"
    elif not (cause := _singular_condition(law, sample, facets, actions, near)):
        return None
    return (
        f"The surface's highest {'stress' if law.kinematics else 'flux'}, {sizes.max():.4g} at "
        f"{place(peak * sample.grid.spacing + origin)}, is at {cause}, and will not converge on "
        "finer grids. Read it a few cells away, or model the fillet or the fixing that is really "
        "there."
    )


def _has_inner_corner(facets: Facets, near: np.ndarray, centres: np.ndarray) -> bool:
    """Return whether two of these facets face each other across a tight turn."""
    spacing = facets.grid.spacing
    least = _LEAST_SOUND_AREA * math.prod(spacing) / max(spacing)
    sound = facets.areas.detach().numpy()[near] > least
    normals, centres = facets.normals.detach().numpy()[near[sound]], centres[sound]
    apart, cosines = centres[:, None] - centres, normals @ normals.T
    in_front = np.einsum("ijk,jk->ij", apart, normals) > 1e-6 * min(spacing)
    chords = np.sqrt((2 - 2 * cosines).clip(min=0))
    is_tight = np.linalg.norm(apart / spacing, axis=2) < _TIGHT * chords
    return bool((in_front & in_front.T & (cosines < _TURNED) & is_tight).any())


def _singular_condition(
    law: Law, sample: Problem, facets: Facets, actions: list[Action], near: np.ndarray
) -> str:
    """Return what acts on these facets that makes a singular point, or nothing."""
    nodes, normals = facets.nodes_of(facets.cells[near]), facets.normals.detach().numpy()[near]
    supports = [action for action in actions if action.fixed is not None]
    held = [np.isin(near, support.facets) for support in supports]
    if law.kinematics:  # a clamp is singular at its rim, and a roller on a plane of symmetry is not
        clamped = sample.dirichlet[0].numpy().reshape(law.components, -1)[:, nodes].all(0).any()
        clamps = [s for s in supports if len(s.components) == law.components and _reaches(s, nodes)]
        if clamped and (not actions or (clamps and not np.any(held, 0).all())):
            return "a support"
    for support, some in zip(supports, held, strict=True):
        is_pin = not len(support.facets) and _reaches(support, nodes)
        if is_pin or (normals[some] @ normals[~some].T > _FLAT).any():
            return "the end of a support"
    loads = sample.fields.get("point_load")
    if loads is not None and any(each.take(nodes).any() for each in loads[0].detach().numpy()):
        return "a point load"
    return ""


def _reaches(action: Action, nodes: np.ndarray) -> bool:
    return action.nodes is not None and bool(np.isin(nodes, action.nodes).any())
