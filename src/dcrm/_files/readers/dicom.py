"""A folder of DICOM slices, by pydicom."""

from pathlib import Path
from typing import Any

import numpy as np

from dcrm._files.readers import scans
from dcrm._files.readers.voxels import rescaled, voxels
from dcrm._files.stored import UNNAMED, Contents, blamed_on, optional, quoted, readable
from dcrm._support.errors import InputError

_ALIKE = ("Rows", "Columns", "PixelSpacing", "ImageOrientationPatient")


def slices_in(folder: Path) -> list[Path]:
    """Known by their content too, as scanners often give them no suffix."""

    def is_slice(path: Path) -> bool:
        if not path.is_file() or path.name[0] == "." or path.name.upper() == "DICOMDIR":
            return False
        with path.open("rb") as file:
            return path.suffix.lower() in (".dcm", ".ima") or file.read(132)[128:] == b"DICM"

    return sorted(filter(is_slice, folder.iterdir()))


def _header(path: Path) -> dict[str, Any]:
    with blamed_on(Path(path.name)), readable():
        dataset = optional("pydicom").dcmread(path, stop_before_pixels=True, force=True)
        header = {"file": path, "series": dataset.get("SeriesInstanceUID")}
        for key in (*_ALIKE, "ImagePositionPatient"):
            if dataset.get(key) is None or int(dataset.get("NumberOfFrames") or 1) > 1:
                raise InputError(
                    f"It is no single slice with a {key}. If it is cut short, copy it again; if it "
                    "is a report or a whole volume, take it out of the folder."
                )
            header[key] = np.array(dataset.get(key), float)
        slope, intercept = dataset.get("RescaleSlope"), dataset.get("RescaleIntercept")
        return header | {"rescale": (float(slope or 1), float(intercept or 0))}


def read(files: list[Path]) -> Contents:
    if len(files) == 1:
        return scans.read(files[0])
    headers = list(map(_header, files))
    first = headers[0]
    for header in headers:
        differing = [key for key in _ALIKE if not np.allclose(header[key], first[key], 1e-4, 1e-4)]
        if header["series"] != first["series"] or differing:
            what = (
                "belong to two series"
                if header["series"] != first["series"]
                else f"differ in {differing[0]}"
            )
            raise InputError(
                f"{quoted(h['file'].name for h in (first, header))} {what}. Keep the slices of one "
                "series in each folder."
            )
    along_rows, down_columns = first["ImageOrientationPatient"].reshape(2, 3)
    normal = np.cross(along_rows, down_columns)
    headers.sort(key=lambda header: header["ImagePositionPatient"] @ normal)
    positions = np.array([header["ImagePositionPatient"] for header in headers])
    steps = np.diff(positions @ normal)
    if not steps.min() > 0.9 * steps.max():
        twice = steps.min() < 0.01 * steps.max() or not steps.max()
        odd = int(steps.argmin() if twice else steps.argmax())
        cause = "A slice is there twice" if twice else "A slice is missing there"
        raise InputError(
            f"{quoted(h['file'].name for h in headers[odd : odd + 2])} lie {steps[odd]:g} mm "
            f"apart, and others from {steps.min():g} to {steps.max():g}. {cause}, or they are "
            "unevenly spaced: complete the series, or resample it."
        )
    between_rows, between_columns = first["PixelSpacing"]
    ahead = (positions[-1] - positions[0]) / len(steps)
    affine = np.c_[along_rows * between_columns, down_columns * between_rows, ahead, positions[0]]

    def pixels(header: dict[str, Any]) -> np.ndarray:
        with blamed_on(Path(header["file"].name)), readable():
            return rescaled(
                optional("pydicom").dcmread(header["file"], force=True).pixel_array,
                *header["rescale"],
            )

    shape = int(first["Columns"]), int(first["Rows"]), len(headers)
    remarks = f"{len(headers):,} DICOM slices, ordered by position and rescaled", "lengths in mm"
    return Contents(
        {UNNAMED: voxels(shape, lambda: np.stack(list(map(pixels, headers))).T, affine, *remarks)}
    )
