"""NIfTI by nibabel; and MetaImage, NRRD and single DICOM files by SimpleITK."""

import math
import os
import re
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from dcrm._files.readers.coordinates import in_one_unit
from dcrm._files.readers.voxels import rescaled, voxels
from dcrm._files.stored import UNNAMED, Contents, optional, quoted
from dcrm._grid.grid import by
from dcrm._support.errors import InputError

_ITK = dict.fromkeys((".mha", ".mhd"), "MetaImageIO") | dict.fromkeys(
    (".nrrd", ".nhdr"), "NrrdImageIO"
)
#: Their headers may name other files, which hold the values.
DETACHED = tuple(_ITK)
SUFFIXES = (".nii", ".nii.gz", *DETACHED, ".dcm")
_DATA_FILE = re.compile(r"^\s*(?:ElementDataFile\s*=|data ?file:)(.*)", re.M | re.I)
_LONGEST_HEADER = 2**20


def read(path: Path) -> Contents:
    return _nifti(path) if path.suffix.lower() in (".nii", ".gz") else _itk(path)


def _three_axes(shape: tuple[int, ...]) -> tuple[int, ...]:
    if math.prod(shape[3:]) > 1 or len(shape) < 2:
        raise InputError(f"It has {by(shape)} values. Save one channel at one time.")
    return (*shape, 1)[:3]


def _nifti(path: Path) -> Contents:
    image = optional("nibabel").load(path, mmap=False)
    header, data, unit = image.header, image.dataobj, image.header.get_xyzt_units()[0]
    stated = header["sform_code"] or header["qform_code"]
    affine = image.affine[:3] if stated else np.eye(3, 4) * [*header["pixdim"][1:4], 0]
    # NIfTI's x and y run against those of DICOM and the other formats, which are in millimetres.
    affine = (
        affine * ([[-1], [-1], [1]] if stated else 1) * {"meter": 1e3, "micron": 1e-3}.get(unit, 1)
    )
    remarks = ["lengths in mm"] if unit != "unknown" else []
    if (data.slope, data.inter) != (1, 0):
        remarks.append(f"times {data.slope:g}, plus {data.inter:g}")

    def load() -> np.ndarray:
        return rescaled(data.get_unscaled(), data.slope, data.inter)

    return Contents({UNNAMED: voxels(_three_axes(image.shape), load, affine, *remarks)})


def data_files(path: Path) -> list[Path]:
    """Those that a header names: one, a list, or a numbered pattern."""
    with path.open("rb") as file:
        text = os.fsdecode(file.read(_LONGEST_HEADER))
    if path.suffix.lower() in (".nrrd", ".nhdr"):
        text = re.split(r"\r?\n\r?\n", text)[0]
    found = _DATA_FILE.search(text)
    if not found or (name := found[1].strip()).upper() == "LOCAL":
        return []
    names = [name]
    if name.split()[:1] == ["LIST"]:
        names = [line.strip() for line in text[found.end() :].splitlines() if line.strip()]
    elif pattern := re.fullmatch(
        r"([^%]*%0?\d?d[^%\s]*) (\d{1,5}) (\d{1,5}) ([1-9]\d*)( \d)?", name
    ):
        first, last, step = map(int, pattern.groups()[1:4])
        names = [pattern[1] % number for number in range(first, last + 1, step)]
    return [path.parent / name for name in names]


@contextmanager
def _complaints() -> Iterator[None]:
    """ITK's libraries print some faults of a file, and then carry on with what they have."""
    sys.stderr.flush()
    with tempfile.TemporaryFile() as log:
        kept, failure = os.dup(2), ""
        os.dup2(log.fileno(), 2)
        try:
            yield
        except RuntimeError as error:
            failure = str(error).strip().splitlines()[-1].rpartition("): ")[2]
        finally:
            os.dup2(kept, 2)
            os.close(kept)
        log.seek(0)
        said = log.read(300).decode(errors="replace")
    if failure or re.search("fail|error|not read|cannot", said, re.I):
        raise RuntimeError(said or failure)


def _itk(path: Path) -> Contents:
    for file in data_files(path) if path.suffix.lower() in DETACHED else ():
        # The libraries would hand a name with a % in it to printf.
        if not file.is_file() or "%" in file.name:
            raise InputError(
                f"Its values are in {quoted([file.name])}, which is missing or has a % in its "
                "name. Put that file beside it, or correct the header."
            )
    itk = optional("SimpleITK")
    reader: Any = itk.ImageFileReader()
    reader.SetImageIO(_ITK.get(path.suffix.lower(), "GDCMImageIO"))
    reader.SetFileName(str(path))
    with _complaints():
        reader.ReadImageInformation()
    size, dim, doubts = reader.GetSize(), reader.GetDimension(), list[str]()
    shape = _three_axes((*size, *[1] * (3 - dim), reader.GetNumberOfComponents()))
    spacing, units = reader.GetSpacing()[:3], _units(path)
    if len(units) == len(spacing):
        spacing = in_one_unit(spacing[::-1], units[::-1], doubts)[::-1]
    affine, axes = np.eye(3, 4), len(spacing)
    affine[:axes, :axes] = np.reshape(reader.GetDirection(), (dim, dim))[:3, :3] * spacing
    affine[:axes, 3] = reader.GetOrigin()[:3]

    def load() -> np.ndarray:
        with _complaints():
            return itk.GetArrayFromImage(reader.Execute()).T

    remarks = [f"lengths in {unit!r}" for unit in units[:1]]
    return Contents({UNNAMED: voxels(shape, load, affine, *remarks)}, doubts=doubts)


def _units(path: Path) -> list[str]:
    """NRRD's, for each axis. ITK passes them over."""
    with path.open("rb") as file:
        header = file.read(_LONGEST_HEADER).partition(b"\n\n")[0].decode(errors="replace")
    found = header.startswith("NRRD") and re.search(r"^(?:space )?units:(.*)", header, re.M)
    return re.findall(r'"([^"]+)"', found[1]) if found else []
