"""Read a closed surface mesh, in STL, OBJ or PLY, as its signed distance on a grid."""

import math
from pathlib import Path

import numpy as np

from dcrm._files.meshes.distance import signed_distance
from dcrm._files.meshes.parsing import read_triangles
from dcrm._files.meshes.shells import shells_of
from dcrm._files.meshes.stitching import stitched
from dcrm._files.options import Reading, option
from dcrm._files.stored import Contents, Stored
from dcrm._grid.grid import check_node_count
from dcrm._support.errors import InputError
from dcrm._support.placement import Placement

SUFFIXES = (".stl", ".obj", ".ply")
# Faces and nodes that are closer than this share of a cell coincide.
_TOLERANCE = 2.0**-10
# A file whose coordinates are rounded to more than this share of a cell is refused.
_COARSEST_ROUNDING = 0.01


def read(path: Path, reading: Reading) -> Contents:
    """Return the part's `distance`, which is computed when it is first used.

    The grid has a node on the part's lowest corner, so that flat faces there stay sharp, and a
    cell to spare all round.
    """
    if reading.spacing is None or np.size(reading.spacing) == 2:
        raise InputError(
            f"A surface has no grid of its own. Give a cell's side: {option('spacing', 'H')}."
        )
    spacing = np.resize(reading.spacing, 3).astype(float)
    side = spacing.min()
    triangles, is_float32 = read_triangles(path)
    triangles = _without_repeated_corners(triangles)
    rounding = _float32_rounding(triangles, side) if is_float32 else 0.0
    tolerance = max(_TOLERANCE, 2 * rounding / side)
    corner = triangles.reshape(-1, 3).min(0)

    def locate(point: np.ndarray) -> str:
        return _place(corner + point * side, side)

    shells = shells_of(stitched((triangles - corner) / side, locate), locate)
    points, steps = shells.triangles.reshape(-1, 3), spacing / side
    low, high = points.min(0), points.max(0)
    cells = np.ceil((high - low - tolerance) / steps).clip(max=2**31).astype(int) + 2
    shape = tuple((cells + 1).tolist())
    check_node_count(shape)
    origin = corner + low * side - spacing

    def load() -> np.ndarray:
        axes = [low[k] + steps[k] * np.arange(-1, shape[k] - 1) for k in range(3)]
        distance = signed_distance(shells, axes, tolerance, locate)
        distance *= side
        return distance

    stored = Stored.lazily(
        shape,
        load,
        origin=f"its {len(triangles):,} facets",
        remarks=(f"the first node at {_place(origin, side)}",),
        dim=3,
        spacing=tuple(spacing.tolist()),
        placement=Placement(tuple(origin.tolist())),
    )
    return Contents({"distance": stored})


def _without_repeated_corners(triangles: np.ndarray) -> np.ndarray:
    """Drop facets that are lines or points. They may lie anywhere, as a file's padding does."""
    proper = (triangles != np.roll(triangles, 1, 1)).any(2).all(1)
    if not proper.any():
        raise InputError(
            "All its facets are lines or points. If the part lies far from the origin, rounding "
            "may have collapsed them: move it there, and export it again."
        )
    return triangles[proper]


def _float32_rounding(triangles: np.ndarray, side: float) -> float:
    """Return the step between float32 numbers at the largest coordinate, unless it is too large."""
    largest = np.abs(triangles).max()
    rounding = float(np.spacing(np.float32(largest)))
    if rounding > _COARSEST_ROUNDING * side:
        raise InputError(
            f"Its coordinates are stored in float32 and reach {largest:.3g}, where rounding is "
            f"{rounding:.2g}. That is not small beside a cell of {side:.3g}. Move the part to the "
            "origin before exporting it, or export it as ASCII STL or OBJ with all digits."
        )
    return rounding


def _place(point: np.ndarray, side: float) -> str:
    """Write a point to a hundredth of a cell, however far from the origin it lies."""
    decimals = 2 - math.floor(math.log10(side))
    return f"({', '.join(f'{round(x, decimals) + 0.0:.15g}' for x in point.tolist())})"
