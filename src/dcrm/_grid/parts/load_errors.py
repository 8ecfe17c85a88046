"""Bounds on what the facets' departure from the true surface does to a part's loads."""

import numpy as np
import torch
from torch import Tensor

from dcrm._grid.parts.action import Action
from dcrm._grid.parts.faces import faces_of
from dcrm._grid.parts.facets import Facets
from dcrm._grid.parts.portions import portion_of
from dcrm.conditions import Load

# An edge between flat faces is found to within this share of a cell.
_EDGE = 0.005


def volume_errors(facets: Facets) -> Tensor:
    """Return a bound on the volume between the facets and the true surface, (1, *nodes)."""
    everywhere = np.arange(len(facets))
    volumes = facets.areas.detach() * torch.from_numpy(_offsets(facets))
    by_point = (volumes / facets.grid.dim)[:, None, None].expand(-1, facets.grid.dim, 1)
    return facets.onto_nodes(everywhere, by_point).detach()


def load_errors(
    load: Load, action: Action, facets: Facets, origin: np.ndarray
) -> tuple[Tensor, Tensor]:
    """Return bounds on the errors of a load's nodal forces, and on those of its moment besides.

    They are (components, *nodes) and (1, *nodes). The force of a `total` is exact, and so is its
    moment if it is `about` a given point.
    """
    some, areas = action.facets, action.areas.detach()[..., None]
    forces, shares = action.values.detach() * areas, _area_errors(load, facets, origin)[some]
    shares, offsets = (torch.from_numpy(v)[:, None, None] for v in (shares, _offsets(facets)[some]))
    if load.per_area is not None or load.pressure is not None:
        sizes = forces.norm(dim=2, keepdim=True)
        # A pressure's direction is as uncertain as its area.
        errors = shares * (forces.abs() if load.pressure is None else sizes.expand_as(forces))
        # A pressure has the same moment on any surface that has the same rim.
        moments = offsets * sizes * (load.pressure is None)
    else:
        points = torch.from_numpy(action.points)
        arms = (points - (points * areas).sum((0, 1)) / areas.sum()).norm(dim=2, keepdim=True)
        traction = forces.sum((0, 1)).norm() / areas.sum() * (load.about is None)
        errors, moments = 0 * forces, traction * areas * (shares * arms + offsets)
    return facets.onto_nodes(some, errors).detach(), facets.onto_nodes(some, moments).detach()


def _offsets(facets: Facets) -> np.ndarray:
    """Return how far each facet may lie from the true surface."""
    if not facets.is_cut.any():
        return np.zeros(len(facets))
    faces = faces_of(facets)
    cells = faces.bends / 3 + faces.is_chamfer / 3
    return max(facets.grid.spacing) * cells[faces.patches.of_facet]


def _area_errors(load: Load, facets: Facets, origin: np.ndarray) -> np.ndarray:
    """Return the share of each facet's area by which the load's own may be off there."""
    faces, portion = faces_of(facets), portion_of(load.where, facets, origin)
    patches = faces.patches
    # Facets are chords of a curved face, but have its vector area, which is all a pressure needs.
    is_uniform_pressure = load.pressure is not None and not callable(load.pressure)
    shares = faces.bends**2 / 2 * (not is_uniform_pressure)
    taken = np.bincount(patches.of_facet[portion.facets], portion.cover, len(patches))
    cover = taken / np.bincount(patches.of_facet)
    is_border = np.abs(np.subtract(*cover[patches.links])) > 1e-9
    is_within_a_face = np.equal(*faces.numbers[patches.links, 0])
    # A region's border falls anywhere in a cell.
    shares += patches.largest(is_border & is_within_a_face) / 2
    # A face's border is off by as much as the face tilts near it, and by the sag of its chords
    # where the next face is curved. Where three chamfers meet, part of the corner is lost.
    is_rim = (patches.largest(is_border) > 0) | faces.is_chamfer
    nearby = patches.largest(
        faces.bends[patches.links].max(0) * np.where(is_within_a_face, 1, 1 / 8)
    )
    is_corner = faces.numbers[:, -1] >= 0
    shares += is_rim * patches.is_cut * (nearby + _EDGE) / patches.areas.clip(0.1, 1) + is_corner
    return shares[patches.of_facet]
