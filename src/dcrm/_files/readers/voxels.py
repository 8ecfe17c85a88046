"""A scan's voxels, with their axes put in the order of the scanner's."""

import math
from collections.abc import Callable
from itertools import permutations

import numpy as np

from dcrm._files.stored import Stored
from dcrm._grid.grid import AXES, by, check_node_count
from dcrm._support.errors import InputError
from dcrm._support.placement import Placement

#: The cosine up to which two axes count as square to each other, as headers round their numbers.
SQUARE = 2e-3


def shear_of(affine: np.ndarray) -> float:
    """The largest cosine between two of its axes; NaN if one has no length."""
    with np.errstate(all="ignore"):
        directions = affine[:, :3] / np.linalg.norm(affine[:, :3], axis=0)
    return float(np.abs(directions.T @ directions - np.eye(3)).max())


def three_axes(shape: tuple[int, ...]) -> tuple[int, ...]:
    if math.prod(shape[3:]) > 1 or len(shape) < 2:
        raise InputError(f"It has {by(shape)} values. Save one channel at one time.")
    return (*shape, 1)[:3]


def voxels(
    shape: tuple[int, ...],
    load: Callable[[], np.ndarray],
    affine: np.ndarray,
    *remarks: str,
    unit: str = "mm",
    has_sides: bool = True,
) -> Stored:
    """`affine` is 3 x 4, and takes a voxel's indices (i, j, k, 1) to its centre's position.

    Each index becomes the axis that it runs nearest to. None is reversed, so that an array comes
    back as it was saved. Any components come first in `shape`, before the three indices. If the
    file states no sides at all, `has_sides` is false, and the grid takes the default size.
    """
    check_node_count(shape)
    spacing = np.linalg.norm(affine[:, :3], axis=0)
    if not (np.isfinite(affine).all() and spacing.all()):
        raise InputError(f"Its voxels have the sides {by(spacing.tolist())}. Correct its header.")
    directions = (affine[:, :3] / spacing).T
    if (shear := shear_of(affine)) > SQUARE:
        raise InputError(
            f"Its grid is sheared, by {np.degrees(np.arcsin(min(shear, 1))):.2g} degrees, as from "
            "a tilted gantry. Resample it onto a rectangular grid."
        )
    order = list(
        max(permutations(range(3)), key=lambda ordering: np.abs(directions[list(ordering)]).trace())
    )
    first, turned = len(shape) - 3, directions[order]
    axes = [*range(first), *(first + index for index in order)]
    told = [", ".join(f"{name} along {'ijk'[k]}" for name, k in zip(AXES, order, strict=True))]
    if against := [
        name for name, cosine in zip(AXES, turned.diagonal(), strict=True) if cosine < 0
    ]:
        told.append(f"{' and '.join(against)} reversed against the scanner's")
    if (tilt := np.degrees(np.arccos(np.abs(turned.diagonal()).min().clip(0, 1)))) > 0.1:
        told.append(f"its axes lie up to {tilt:.2g} degrees from the scanner's")
    return Stored.lazily(
        tuple(shape[axis] for axis in axes),
        lambda: load().reshape(shape).transpose(axes),
        by_cell=True,
        image=True,
        dim=3,
        spacing=tuple(spacing[order].tolist()) if has_sides else (),
        placement=Placement(tuple(affine[:, 3].tolist()), tuple(map(tuple, turned.tolist())), unit),
        slices=order.index(2),
        remarks=(*told, *remarks, *[f"lengths in {unit}"] * bool(unit)),
    )


def rescaled(values: np.ndarray, slope: float, intercept: float) -> np.ndarray:
    """Whole numbers stay whole if they can, since they name phases or are to be thresholded."""
    if (slope, intercept) == (1, 0):
        return values
    if values.dtype.kind in "iu" and values.itemsize <= 2 and slope == 1 and intercept % 1 == 0:
        return values.astype(np.int32) + int(intercept)
    return values * np.float64(slope) + intercept
