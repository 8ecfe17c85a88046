"""Moving `boundary_type`, `boundary` and `film_coefficient` to another grid.

A support covers the edges, faces and cells whose corners are all fixed. A flux or a film covers
the faces on which it acts, so that its total stays the same. The two share one array of values,
which is why they cannot be interpolated as a field is.
"""

from collections.abc import Callable

import numpy as np
import torch

from dcrm._api.convergence.splines import resampled
from dcrm._grid.grid import Grid
from dcrm._grid.problem import CONVECTION, DIRICHLET, NEUMANN, Problem, repeated
from dcrm._grid.surface import Surface

Arrays = dict[str, np.ndarray]


def resampled_boundary(
    given: Arrays, old: Grid, new: Grid, masks: Callable[[], tuple[np.ndarray, np.ndarray]]
) -> Arrays:
    """Return those three fields on the new grid. All arrays are (samples, components, *grid).

    `masks` returns which cells of the old grid and of the new one are solid.
    """
    types, values = np.broadcast_arrays(given["boundary_type"], given["boundary"])
    prescribed = resampled(np.where(types == DIRICHLET, values, np.nan), old, new)
    fixed = ~np.isnan(prescribed)
    found = {"boundary_type": DIRICHLET * fixed, "boundary": np.nan_to_num(prescribed)}
    if types.max() < NEUMANN:
        return found | {"boundary_type": found["boundary_type"].astype(np.int8)}

    faces = _Faces(types, old, new, masks())
    heated, flux = faces.moved(NEUMANN, values)
    cooled, film = faces.moved(CONVECTION, given.get("film_coefficient", np.zeros(1)))
    ambient = faces.moved(CONVECTION, values)[1]
    # A node between a flux and a film takes the nearer one, which then stands for both.
    convective = (cooled > heated) & ~fixed
    neumann = (heated > 0) & ~convective & ~fixed
    cover = np.minimum(heated + cooled, 1)
    found["boundary"] = np.where(
        fixed, found["boundary"], np.where(convective, ambient, neumann * flux * cover)
    )
    kinds = found["boundary_type"] + NEUMANN * neumann + CONVECTION * convective
    found["boundary_type"] = kinds.astype(np.int8)
    if "film_coefficient" in given:
        found["film_coefficient"] = (convective * film * cover).max(1, keepdims=True)
    return found


class _Faces:
    """The exposed faces of two grids, by the axis to which they are normal."""

    def __init__(
        self, types: np.ndarray, old: Grid, new: Grid, masks: tuple[np.ndarray, np.ndarray]
    ) -> None:
        self._old, self._new, self._types = old, new, types
        count = max(len(types), len(masks[0]))
        ones = torch.ones(count, *types.shape[1:], dtype=torch.float64)
        fields = {"boundary_type": repeated(torch.tensor(types, dtype=torch.int8), count)}
        fields |= {"boundary": ones, "film_coefficient": ones[:, :1]}
        self._surface = Surface(Problem(old, fields | {"mask": torch.tensor(masks[0])}))
        self._ones = ones
        self._areas = [_exposed_areas(*pair) for pair in zip(masks, (old, new), strict=True)]

    def moved(self, kind: int, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return how fully a kind of condition covers each new node's faces, and its value there.

        The cover falls from 1 to 0 across a face at the rim of a patch, as the given load does.
        """
        known = torch.from_numpy(np.where(self._types == kind, values, 0.0)).expand_as(self._ones)
        shape = (*self._ones.shape[:2], *self._new.shape)
        area, cover, total = np.zeros((3, *shape))
        for normal, (old_area, new_area) in enumerate(zip(*self._areas, strict=True)):
            share, density = (
                resampled(
                    self._surface.lumped(kind, each, normal).numpy()
                    / np.where(old_area > 0, old_area, 1),
                    self._old,
                    self._new,
                    linear=True,
                )
                for each in (self._ones, known)
            )
            acting = new_area * (share > 0)
            area, cover, total = area + acting, cover + acting * share, total + acting * density
        return cover / np.where(area > 0, area, 1), total / np.where(cover > 0, cover, 1)


def _exposed_areas(mask: np.ndarray, grid: Grid) -> list[np.ndarray]:
    """Return, for each normal axis, the area of the exposed faces that belongs to each node."""
    cells, areas = torch.tensor(mask, dtype=torch.uint8), []
    for normal in range(grid.dim):
        exposed = (grid.spread(cells, cells, normal) == 1).to(torch.uint8)
        corner = 2 * grid.corner_volume / grid.spacing[normal]
        areas.append(grid.around(exposed, grid.others(normal)).numpy() * corner)
    return areas
