"""Picking faces by points on them, as a click does in a CAD program."""

from typing import Any

import numpy as np
import torch

from dcrm._grid.parts.patches import norm
from dcrm._grid.parts.pieces import Pieces
from dcrm._grid.parts.projection import nearest_to_origin
from dcrm._grid.parts.selecting import place
from dcrm._support.errors import InputError

# A point may lie off the surface by this share of the part's diagonal, or else by so many cells.
_FAR_SHARE, _FAR_CELLS = 0.1, 2.0
# Two faces whose distances from a point differ by less than this share of a cell are equally near.
_TIED = 0.05


def faces_nearest(given: Any, pieces: Pieces, origin: np.ndarray) -> list[int]:
    """Return the number of the face that is nearest each point of `given`, one point or several.

    Raises:
        InputError: If a point is far from the part, or equally near two faces.
    """
    facets = pieces.surface
    vertices, spacing = facets.vertices.detach().numpy(), np.array(facets.grid.spacing)
    corners = vertices[:, 0].take(pieces.facets, 0)
    reach = max(_FAR_SHARE * norm(np.ptp(corners.T.copy(), axis=1)), _FAR_CELLS * spacing.max())
    numbers = []
    for point in _points(given, facets.grid.dim):
        rough = norm(corners - (point - origin))
        some = np.flatnonzero(rough <= rough.min() + 3 * norm(spacing))
        closest = _closest_points(pieces.laid_back(vertices, some), point - origin) + origin
        distances = norm(closest - point)
        nearest, number = distances.argmin(), pieces.numbers[some[distances.argmin()]]
        if distances[nearest] > reach:
            raise InputError(
                f"The point {place(point)} is {distances[nearest]:.4g} from the part, whose "
                f"nearest place is {place(closest[nearest])}. Give a point on the face, in the "
                "part's own coordinates and units."
            )
        is_tied = distances < distances[nearest] + _TIED * spacing.min()
        if (pieces.numbers[some[is_tied]] != number).any():
            raise InputError(
                f"The point {place(point)} is as near one face as another, at "
                f"{place(closest[nearest])}. Give a point on the face, clear of its edges."
            )
        numbers.append(int(number))
    return numbers


def _points(given: Any, dim: int) -> np.ndarray:
    try:
        points = np.atleast_2d(np.asarray(given, float))
    except (TypeError, ValueError, RuntimeError):
        points = np.zeros((0, 0))
    if points.shape[1:] != (dim,) or not len(points) or not np.isfinite(points).all():
        raise InputError(
            f"Its face must be a point of {dim} finite coordinates, or a list of such points, not "
            f"{given!r:.100}."
        )
    return points


def _closest_points(simplices: np.ndarray, point: np.ndarray) -> np.ndarray:
    """Return the point of each segment or triangle, [simplex, vertex, axis], nearest `point`."""
    weights, _ = nearest_to_origin(torch.from_numpy(simplices - point))
    return np.einsum("sv,sva->sa", weights.numpy(), simplices)
