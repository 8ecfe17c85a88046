"""NIfTI, by nibabel. Of its two transforms, it takes the one that ITK does."""

from pathlib import Path
from typing import Any

import numpy as np

from dcrm._files.readers.voxels import SQUARE, rescaled, shear_of, three_axes, voxels
from dcrm._files.stored import UNNAMED, Contents, optional
from dcrm._grid.grid import by

SUFFIXES = (".nii", ".nii.gz")
# The code of a transform to the scanner's space, rather than to another image or a template.
_SCANNER = 1
_MILLIMETRES = {"meter": 1e3, "micron": 1e-3}


def read(path: Path) -> Contents:
    image = optional("nibabel").load(path, mmap=False)
    header, data, unit = image.header, image.dataobj, image.header.get_xyzt_units()[0]
    contents, shape = Contents({}), three_axes(image.shape)
    affine = _affine(header, np.array(shape) > 1, contents) * _MILLIMETRES.get(unit, 1)
    remarks = [f"times {data.slope:g}, plus {data.inter:g}"] * ((data.slope, data.inter) != (1, 0))

    def load() -> np.ndarray:
        return rescaled(data.get_unscaled(), data.slope, data.inter)

    known = "" if unit == "unknown" else "mm"
    contents.arrays[UNNAMED] = voxels(shape, load, affine, *remarks, unit=known)
    return contents


def _affine(header: Any, long: np.ndarray, contents: Contents) -> np.ndarray:
    """A voxel's sides are always `pixdim`. They matter only along the `long` axes."""
    sides = np.abs(header["pixdim"][1:4]).astype(float)
    sides[~long & ~(sides > 0)] = 1
    forms = {
        name: getattr(header, f"get_{name}")()[:3]
        for name in ("qform", "sform")
        if header[f"{name}_code"]
    }
    if not forms:
        return np.eye(3, 4) * [*sides, 0]
    trusted = header["sform_code"] == _SCANNER and shear_of(forms["sform"]) <= SQUARE
    name = "sform" if trusted or "qform" not in forms else "qform"
    affine = forms[name].copy()
    lengths = np.linalg.norm(affine[:, :3], axis=0)
    # A header holds float32, so a side that agrees with the transform's is no better than it.
    same = np.isclose(lengths, sides, rtol=1e-6, atol=0) | (lengths == 0)
    affine[:, :3] *= np.divide(sides, lengths, np.ones(3), where=~same)
    for other, form in forms.items():
        theirs = np.linalg.norm(form[:, :3], axis=0)
        if not np.allclose(theirs[long], sides[long], rtol=1e-3, atol=0):
            contents.guesses.append(
                f"Its pixdim gives voxels of {by(sides.tolist())}, and its {other} "
                f"{by(theirs.tolist())}. The first is used, as by ITK; --spacing gives any other."
            )
        elif np.abs((form - affine)[:, :3] / sides)[:, long].max(initial=0) > SQUARE:
            contents.doubts.append(
                f"Its qform and sform give different directions. The {name} is used, as by ITK. "
                "Check that the axes are those that you mean."
            )
    # NIfTI's x and y run against those of DICOM and the other formats.
    return affine * [[-1], [-1], [1]]
