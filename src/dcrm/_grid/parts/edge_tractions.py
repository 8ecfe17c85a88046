"""The tractions on the two or three faces that meet at a convex edge or corner.

Such a site has no one normal. But if all its faces' tractions are given, they fix the stress on
every plane across the edge, which a fit misses in a member that is a cell or two thick.
"""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import normalize

from dcrm._compiler.laws import Law
from dcrm._grid.parts.sites import Sites
from dcrm._grid.parts.tractions import Forces, Tractions

# A direction is normal to the edge if the facets' normals have this mean square along it. Two faces
# then turn by 37 degrees or more, and a curved edge's own direction has far less.
_SPANNED = 0.1
# An edge is convex if no facet rises over the plane of the mean normal by more than this slope.
_CONVEX = 0.1
# A facet counts fully from this share of a cell's face on, so that each face counts about alike.
_FULL_WEIGHT_AREA = 0.02
# One symmetric stress can carry the faces' tractions if they are this close to symmetric.
_SYMMETRIC = 0.02


def at_convex_edges(
    law: Law, sites: Sites, forces: Sequence[Forces], candidates: np.ndarray
) -> tuple[Tensor, Tractions]:
    """Return those of the `candidates`, a flag for each site, that lie on a convex edge; and for
    them the tractions on as many orthogonal planes as there are axes."""
    facets, chosen = sites.facets, np.flatnonzero(candidates)
    owners, corners = np.nonzero(candidates[sites.numbers])
    rows = torch.from_numpy(chosen.searchsorted(sites.numbers[owners, corners]))
    spacing, dim = facets.grid.spacing, facets.grid.dim
    areas, normals = facets.areas[owners], facets.normals[owners]
    weights = (areas * max(spacing) / (_FULL_WEIGHT_AREA * math.prod(spacing))).clamp(max=1)

    def mean(values: Tensor) -> Tensor:
        flat = torch.column_stack([weights, weights[:, None] * values.flatten(1)])
        sums = flat.new_zeros(len(chosen), flat.shape[1]).index_add(0, rows, flat)
        return (sums[:, 1:] / sums[:, :1]).unflatten(1, values.shape[1:])

    acting = areas.new_zeros(len(owners), law.components)
    for some, values, _ in forces:
        loaded = (some[:, None] * dim + np.arange(dim)).ravel()
        _, ours, theirs = np.intersect1d(owners * dim + corners, loaded, return_indices=True)
        acting = acting.index_add(0, torch.from_numpy(ours), values.flatten(0, 1)[theirs])
    acting = acting * dim / areas[:, None]

    local = facets.local.detach()[owners]
    spokes = normalize(
        (local - local[np.arange(len(owners)), corners, None]) * local.new_tensor(spacing), dim=2
    )
    rises = (spokes @ normalize(mean(normals).detach(), dim=1)[rows, :, None]).amax((1, 2))
    is_convex = (
        torch.bincount(rows, (rises > _CONVEX) * (weights.detach() > 0.5).double(), len(chosen))
        == 0
    )

    # A uniform stress S has S M = B, with the means M of n n and B of t n.
    moments, loads = (
        mean(normals[:, :, None] * normals[:, None]),
        mean(acting[:, :, None] * normals[:, None]),
    )
    squares, frames = torch.linalg.eigh(moments.detach())
    spanned = squares > _SPANNED
    inverse = frames * (spanned / squares.clamp(min=_SPANNED))[:, None]
    planes, values = moments @ inverse, loads @ inverse
    kept = is_convex & (spanned.sum(1) > 1)
    if law.kinematics:
        stress = (planes.mT @ values).detach()
        kept &= (stress - stress.mT).norm(dim=(1, 2)) <= _SYMMETRIC * stress.norm(dim=(1, 2))
    known = spanned[:, None].expand_as(values)
    found = (each[kept].permute(2, 1, 0).contiguous() for each in (planes, values, known))
    return torch.from_numpy(chosen)[kept], Tractions(*found)
