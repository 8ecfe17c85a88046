"""Scanco's AIM and ISQ files, read by AimIO."""

import os
from pathlib import Path
from typing import Any

import numpy as np

from dcrm._files.readers.voxels import voxels
from dcrm._files.stored import UNNAMED, Contents, optional
from dcrm._grid.grid import by

SUFFIXES = (".aim", ".isq")


def read(path: Path, suffix: str) -> Contents:
    """Return the scan in the scanner's native values, in which its thresholds are given."""
    library, name, kind = optional("py_aimio"), os.fspath(path), suffix[1:]
    header = library.image_info(name, kind)
    if kind == "aim":
        affine = np.c_[np.diag(header["spacing"]), header["origin"]]
        density = _aim_density(header)
    else:
        affine = _isq_affine(header)
        density = _isq_density(header)
    border, remarks = np.array(header.get("offset", (0, 0, 0))), ["native values"]
    if density:
        remarks.append(f"their density is given by --density {density[0]:g} {density[1]:g}")
    if border.any():  # Scanco's filters leave it, and it holds no measurement
        remarks.append(f"its border of {by(border.tolist())} voxels left out")
    shape = tuple((header["dimensions"] - 2 * border).tolist())

    def load() -> np.ndarray:
        return library.read_image(name, kind)[0].T[*map(slice, border, border + shape)]

    return Contents({UNNAMED: voxels(shape, load, affine, *remarks)})


def _isq_affine(header: dict[str, Any]) -> np.ndarray:
    """Return the 3 x 4 map from voxel indices to millimetres. An ISQ header holds micrometres."""
    spacing = np.divide(header["dimensions_um"], header["dimensions"])
    origin = 0, 0, header["slice_1_pos_um"]
    return np.c_[np.diag(spacing), origin] / 1000


def _isq_density(header: dict[str, Any]) -> tuple[float, float] | None:
    """Return the slope and intercept from native values to density, or None if uncalibrated.

    The header's slope applies to the attenuation, and a voxel holds `mu_scaling` times that.
    """
    if not header.get("rescale_slope") or header["mu_scaling"] <= 0:
        return None
    return header["rescale_slope"] / header["mu_scaling"], header["rescale_intercept"]


def _aim_density(header: dict[str, Any]) -> tuple[float, float] | None:
    """Return the slope and intercept from native values to density, or None if uncalibrated."""
    try:
        return optional("py_aimio").get_aim_density_equation(header["processing_log"])
    except (ValueError, ZeroDivisionError):
        return None
