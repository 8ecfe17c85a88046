"""NIfTI, read by nibabel."""

from pathlib import Path
from typing import Any

import numpy as np

from dcrm._files.options import Reading, option
from dcrm._files.readers.voxels import SQUARE, rescaled, shear_of, three_axes, voxels
from dcrm._files.stored import UNNAMED, Contents, optional
from dcrm._grid.grid import by
from dcrm._support.errors import InputError

SUFFIXES = (".nii", ".nii.gz")
# The code of a transform to the scanner's space, rather than to another image or a template.
_SCANNER = 1
_MILLIMETRES = {"meter": 1e3, "micron": 1e-3}


def read(path: Path, reading: Reading) -> Contents:
    """Return the scan. `--ignore qform` or `--ignore sform` passes over that transform."""
    nibabel = optional("nibabel")
    image = nibabel.load(path, mmap=False)
    header, data, unit = image.header, image.dataobj, image.header.get_xyzt_units()[0]
    contents, shape = Contents({}), three_axes(image.shape)
    long = np.array(shape) > 1
    with nibabel.openers.ImageOpener(path) as file:  # loading replaces a side of 0 by 1
        stated = type(header).from_fileobj(file, check=False)["pixdim"][1:4] != 0
    forms = _transforms(header, reading.ignore, contents)
    sides = np.abs(header["pixdim"][1:4]).astype(float)
    sides[~long & ~(sides > 0)] = 1
    affine = _affine(forms, sides, long, contents) if forms else np.eye(3, 4) * [*sides, 0]
    has_sides = bool(stated[long].any() or "sform" in forms)
    if has_sides and not stated[long].all() and "sform" not in forms:
        contents.why_sides_unknown.append(
            "Its pixdim lacks a voxel's side along one axis. State them all with --spacing."
        )
    remarks = [f"times {data.slope:g}, plus {data.inter:g}"] * ((data.slope, data.inter) != (1, 0))

    def load() -> np.ndarray:
        return rescaled(data.get_unscaled(), data.slope, data.inter)

    contents.arrays[UNNAMED] = voxels(
        shape,
        load,
        affine * _MILLIMETRES.get(unit, 1),
        *remarks,
        unit="" if unit == "unknown" else "mm",
        has_sides=has_sides,
    )
    return contents


def _transforms(header: Any, ignored: tuple[str, ...], contents: Contents) -> dict[str, np.ndarray]:
    """Return the 3 x 4 transforms that must agree, by name, with the one to use first.

    If just one of the two leads to the scanner's space, the other is a registration to another
    image, and is left out.
    """
    codes = {name: header[f"{name}_code"] for name in ("qform", "sform") if header[f"{name}_code"]}
    names = [name for name in codes if name not in ignored]
    contents.notes += [f"its {name}" for name in codes if name in ignored]
    if len(scanners := [name for name in names if codes[name] == _SCANNER]) == 1:
        others = (name for name in names if name not in scanners)
        contents.notes += [f"its {name}, which is not in the scanner's space" for name in others]
        names = scanners
    forms = {name: getattr(header, f"get_{name}")()[:3] for name in names}
    # As in ITK, the scanner's sform is preferred, since a quaternion keeps fewer digits.
    if "sform" in scanners and shear_of(forms["sform"]) <= SQUARE:
        return dict(reversed(forms.items()))
    return forms


def _affine(
    forms: dict[str, np.ndarray], sides: np.ndarray, long: np.ndarray, contents: Contents
) -> np.ndarray:
    """Return the first transform, in DICOM's directions, with `sides` as the voxel's sides.

    The transforms are compared only along the `long` axes, which have more than one voxel.
    """
    lengths = {name: np.linalg.norm(form[:, :3], axis=0) for name, form in forms.items()}
    directions = [form[:, :3] / np.maximum(lengths[name], 1e-30) for name, form in forms.items()]
    if np.abs(directions[0] - directions[-1])[:, long].max(initial=0) > SQUARE:
        raise InputError(
            "Its qform and sform give different directions to its axes. Pass over the wrong one "
            f"with --ignore qform or {option('ignore', 'sform')}."
        )
    for name, theirs in lengths.items():
        if not np.allclose(theirs[long], sides[long], rtol=1e-3, atol=0):
            contents.why_sides_unknown.append(
                f"Its pixdim gives voxels of {by(sides.tolist())}, and its {name} "
                f"{by(theirs.tolist())}. State the right sides with --spacing."
            )
    name = next(iter(forms))
    affine = forms[name].copy()
    # A header holds float32, so a side that agrees with the transform's is no better than it.
    same = np.isclose(lengths[name], sides, rtol=1e-6, atol=0) | (lengths[name] == 0)
    affine[:, :3] *= np.divide(sides, lengths[name], np.ones(3), where=~same)
    # NIfTI's x and y run against those of DICOM and the other formats.
    return affine * [[-1], [-1], [1]]
