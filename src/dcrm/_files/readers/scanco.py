"""Scanco's AIM and ISQ, by AimIO."""

import os
from contextlib import suppress
from pathlib import Path

import numpy as np

from dcrm._files.readers.voxels import voxels
from dcrm._files.stored import UNNAMED, Contents, optional
from dcrm._grid.grid import by

SUFFIXES = (".aim", ".isq")


def read(path: Path, suffix: str) -> Contents:
    """Values stay in the scanner's own units, in which its thresholds are given."""
    library, name, kind = optional("py_aimio"), os.fspath(path), suffix[1:]
    header = library.image_info(name, kind)
    border, remarks = np.array(header.get("offset", (0, 0, 0))), ["native values"]
    with suppress(ValueError, LookupError, TypeError, ZeroDivisionError):  # it has no calibration
        slope, intercept = (
            library.get_aim_density_equation(header["processing_log"])
            if kind == "aim"
            else library.get_isq_density_equation(header)
        )
        remarks.append(f"their density is given by --density {slope:g} {intercept:g}")
    if border.any():  # Scanco's filters leave it, and it holds no measurement
        remarks.append(f"its border of {by(border.tolist())} voxels left out")
    shape = tuple((header["dimensions"] - 2 * border).tolist())

    def load() -> np.ndarray:
        return library.read_image(name, kind)[0].T[*map(slice, border, border + shape)]

    affine = np.c_[np.diag(header["spacing"]), header["origin"]]
    return Contents({UNNAMED: voxels(shape, load, affine, *remarks)})
