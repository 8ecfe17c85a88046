"""The union of a mesh's bodies: which points lie in it, and which facets are its surface."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from dcrm._files.meshes import boxes, cutting, rays
from dcrm._files.meshes.nesting import Nesting, nesting_of
from dcrm._files.meshes.shells import Shells
from dcrm._files.meshes.topology import normals_and_areas
from dcrm._support.errors import InputError

# The barycentric coordinates of the point at which a piece is probed. They are off its centre, so
# that in a regular mesh it does not lie under an edge of another facet.
_PROBE = np.array([0.3183, 0.3466, 0.3351])


@dataclass(frozen=True)
class Solid:
    shells: Shells
    nesting: Nesting
    #: (pieces, 3, 3): the facets, or pieces of them, that have solid on exactly one side.
    surface: np.ndarray
    #: The other pieces, and for each whether it lies in the solid or in a void.
    buried: np.ndarray
    buried_in_solid: np.ndarray

    def contains(self, points: np.ndarray) -> np.ndarray:
        return self.nesting.is_solid(rays.enclosing(self.shells, points))


def solid_of(
    shells: Shells,
    overlaps_itself: np.ndarray,
    tolerance: float,
    locate: Callable[[np.ndarray], str],
) -> Solid:
    """Return the solid that the shells bound. Faces within `tolerance` of each other touch.

    `overlaps_itself` marks the shells that may bury their own facets. `locate` gives a point's
    place in the file, for a message.
    """
    tangled = overlaps_itself[shells.labels]
    in_doubt = tangled | _near_another_shell(shells, 2 * tolerance)
    if not in_doubt.any():
        apart = Nesting(np.ones(len(shells), bool), sparse.csr_array((len(shells),) * 2, dtype=int))
        return Solid(shells, apart, shells.triangles, np.empty((0, 3, 3)), np.empty(0, bool))

    labels = shells.labels[in_doubt]
    ignored = np.where(tangled[in_doubt], -1, labels)
    pieces, owners = cutting.cut(shells.triangles[in_doubt], labels, ignored, tolerance)
    labels = labels[owners]
    offsets = tolerance * normals_and_areas(shells.triangles[in_doubt])[0][owners]
    centres, count = _PROBE @ pieces, len(pieces)
    enclosing = rays.enclosing(shells, np.r_[centres + offsets, centres - offsets])

    front_in, back_in = enclosing[np.arange(2 * count), np.tile(labels, 2)].reshape(2, count)
    front, back = np.arange(2 * count).reshape(2, count)
    inner, outer = np.where(front_in, front, back), np.where(front_in, back, front)
    # A shell with a facet far from all other shells lies in none of them.
    telling = (front_in != back_in) & ~np.isin(labels, shells.labels[~in_doubt])
    nesting = nesting_of(shells, labels, enclosing[inner], enclosing[outer], telling)

    solid_front, solid_back = nesting.is_solid(enclosing).reshape(2, count)
    # Facets that cancel each other must be a wall between bodies, or else a body would be lost.
    areas = normals_and_areas(pieces)[1]
    enclosing_area = np.bincount(labels, areas * (front_in | back_in), len(shells))
    is_sheet = 2 * enclosing_area < np.bincount(labels, areas, len(shells))
    cancelled = (shells.weights[in_doubt][owners] == 0) | is_sheet[labels]
    lost = areas * (cancelled & ~solid_front & ~solid_back)
    if lost.sum() > 1:  # the area of a cell's face
        raise InputError(
            f"Its facets near {locate(centres[lost.argmax()])} lie back to back and enclose "
            "no volume. Remove that sheet or doubled body, or give it a thickness."
        )
    exposed = solid_front != solid_back
    surface = np.r_[shells.triangles[~in_doubt], pieces[exposed]]
    return Solid(shells, nesting, surface, pieces[~exposed], solid_front[~exposed])


def _near_another_shell(shells: Shells, margin: float) -> np.ndarray:
    """Return whether each facet comes within `margin` of another shell's bounding box."""
    near = np.zeros(len(shells.labels), bool)
    if len(shells) == 1:
        return near
    low, high = boxes.bounds(shells.triangles, margin)
    shell_low, shell_high = np.full((len(shells), 3), np.inf), np.full((len(shells), 3), -np.inf)
    np.minimum.at(shell_low, shells.labels, low)
    np.maximum.at(shell_high, shells.labels, high)
    groups = shells.labels, np.arange(len(shells))
    for facets, _ in boxes.overlapping((low, high), (shell_low, shell_high), groups):
        near[facets] = True
    return near
