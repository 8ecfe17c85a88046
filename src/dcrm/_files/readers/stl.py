"""A closed surface in STL, as its signed distance on a grid. By trimesh and libigl."""

from pathlib import Path
from typing import Any

import numpy as np

from dcrm._files.options import Reading, option
from dcrm._files.stored import Contents, Stored, optional
from dcrm._grid.grid import check_node_count
from dcrm._grid.parts.selecting import place
from dcrm._support.errors import InputError
from dcrm._support.placement import Placement

SUFFIXES = (".stl",)
# A file's coordinates are in float32, so a node this share of them from the surface lies on it.
_ROUNDING = 2e-7
_CHUNK = 2**20


def read(path: Path, reading: Reading) -> Contents:
    """The grid has a node on the part's lowest corner, so that flat faces there stay sharp, and a
    cell to spare all round."""
    if reading.spacing is None or np.size(reading.spacing) == 2:
        raise InputError(
            f"A surface has no grid of its own. Give a cell's side: {option('spacing', 'H')}."
        )
    mesh, spacing = _closed(path), np.resize(reading.spacing, 3).astype(float)
    low, high = mesh.bounds
    cells = np.ceil((high - low) / spacing - 1e-4).clip(max=2**31).astype(int) + 2
    check_node_count(shape := tuple((cells + 1).tolist()))
    origin = low - spacing

    def load() -> np.ndarray:
        igl, surface = optional("igl"), (np.array(mesh.vertices), np.array(mesh.faces, np.int64))
        distance = np.empty(np.prod(shape))
        for first in range(0, len(distance), _CHUNK):
            numbers = np.arange(first, min(first + _CHUNK, len(distance)))
            nodes = (
                np.ascontiguousarray(np.transpose(np.unravel_index(numbers, shape))) * spacing
                + origin
            )
            distance[numbers] = np.sqrt(igl.point_mesh_squared_distance(nodes, *surface)[0])
            distance[numbers] *= _signs(surface, nodes, distance[numbers], spacing.min())
        distance[np.abs(distance) < _ROUNDING * np.abs(mesh.bounds).max()] = 0
        return distance.reshape(shape)

    stored = Stored.lazily(
        shape,
        load,
        origin=f"its {len(mesh.faces):,} facets",
        remarks=(f"the first node at {place(origin)}",),
        dim=3,
        spacing=tuple(spacing.tolist()),
        placement=Placement(tuple(origin.tolist())),
    )
    return Contents({"distance": stored})


def _signs(
    surface: tuple[np.ndarray, ...], nodes: np.ndarray, distance: np.ndarray, side: float
) -> np.ndarray:
    """By the winding number, which also serves bodies that overlap. Along a line of nodes it need
    be found again only where the surface may have been crossed."""
    steps = np.linalg.norm(np.diff(nodes, axis=0), axis=1)
    fresh = np.r_[True, distance[1:] + distance[:-1] <= steps + 1e-3 * side]
    windings = optional("igl").fast_winding_number(*surface, nodes[fresh])
    return np.where(np.abs(windings) > 0.5, -1, 1)[fresh.cumsum() - 1]


def _closed(path: Path) -> Any:
    with path.open("rb") as file:
        mesh = optional("trimesh").load_mesh(file, "stl")
    if not len(mesh.faces):
        raise InputError("It holds no facets. It may be truncated; export it again.")
    mesh.update_faces((mesh.faces != np.roll(mesh.faces, 1, 1)).all(1))
    uses = np.bincount(mesh.edges_unique_inverse)
    if (open_edges := mesh.edges_unique[uses % 2 == 1]).size:
        raise InputError(
            f"Its surface is not closed: {len(open_edges):,} edges border a hole, as at "
            f"{place(mesh.vertices[open_edges[0]].mean(0))}. Mend it, or export it as a solid."
        )
    if not mesh.is_winding_consistent:
        mesh.fix_normals(multibody=False)
    return mesh
