"""MetaImage by SimpleITK; and what NRRD shares with it: a header that may name other files."""

import os
import re
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from dcrm._files.readers.coordinates import in_millimetres, unconverted
from dcrm._files.readers.voxels import three_axes, voxels
from dcrm._files.stored import UNNAMED, Contents, optional, quoted
from dcrm._support.errors import InputError

SUFFIXES = (".mha", ".mhd")
_DATA_FILE = re.compile(r"^\s*(?:ElementDataFile\s*=|data ?file:)(.*)", re.M | re.I)
_LONGEST_HEADER = 2**20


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


def require_data_files(path: Path) -> None:
    for file in data_files(path):
        # The libraries would hand a name with a % in it to printf.
        if not file.is_file() or "%" in file.name:
            raise InputError(
                f"Its values are in {quoted([file.name])}, which is missing or has a % in its "
                "name. Put that file beside it, or correct the header."
            )


def _reader(path: Path, kind: str) -> Any:
    reader = optional("SimpleITK").ImageFileReader()
    reader.SetImageIO(kind)
    reader.SetFileName(str(path))
    return reader


def values_of(path: Path, kind: str) -> np.ndarray:
    """With the fastest axis first. `kind` is the name of one of ITK's readers."""
    with _complaints():
        return optional("SimpleITK").GetArrayFromImage(_reader(path, kind).Execute()).T


def read(path: Path) -> Contents:
    require_data_files(path)
    reader = _reader(path, "MetaImageIO")
    with _complaints():
        reader.ReadImageInformation()
    size, dim = reader.GetSize(), reader.GetDimension()
    shape = three_axes((*size, *[1] * (3 - dim), reader.GetNumberOfComponents()))
    affine, axes = np.eye(3, 4), min(dim, 3)
    affine[:axes, :axes] = (
        np.reshape(reader.GetDirection(), (dim, dim))[:3, :3] * reader.GetSpacing()[:3]
    )
    affine[:axes, 3] = reader.GetOrigin()[:3]
    header, contents = _header(path), Contents({})
    stated = header.get("DistanceUnits", "").strip("?")  # ITK reads this field, but ignores it
    (factor,), unit = in_millimetres([1], [stated], contents.why_sides_unknown)
    affine[:axes] *= factor
    contents.arrays[UNNAMED] = voxels(
        shape,
        lambda: values_of(path, "MetaImageIO"),
        affine,
        *unconverted([stated], unit),
        unit=unit,
        has_sides="ElementSpacing" in header or "ElementSize" in header,
    )
    return contents


def _header(path: Path) -> dict[str, str]:
    """Return the fields of a MetaImage header, which ends at `ElementDataFile`."""
    with path.open("rb") as file:
        text = file.read(_LONGEST_HEADER).partition(b"ElementDataFile")[0].decode(errors="replace")
    fields = (line.partition("=") for line in text.splitlines())
    return {name.strip(): value.strip() for name, _, value in fields}
