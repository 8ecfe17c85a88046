"""Pictures, stacks of them and raw volumes, which hold one value a cell.

A picture has x across and y up, as it is seen. A stack has x along its pages, y along their rows
and z along their columns, as tifffile reads it. A raw file has x fastest.
"""

import gzip
import math
import re
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np

from dcrm._files.options import Reading, option
from dcrm._files.readers import tiff
from dcrm._files.readers.pixels import Pixels, numbers, open_picture
from dcrm._files.stored import UNNAMED, Contents, Stored, blamed_on, readable
from dcrm._grid.grid import by, check_node_count
from dcrm._grid.intake.materials import Materials
from dcrm._support.errors import InputError
from dcrm._support.placement import Placement

PICTURES = (".png", ".bmp", ".jpg", ".jpeg", *tiff.SUFFIXES)
SUFFIXES = (*PICTURES, ".raw", ".raw.gz")


def natural_order(path: Path) -> list[str | int]:
    """Sorts 2 before 10."""
    parts = re.split(r"([0-9]+)", str(path))
    return [int(part) if index % 2 else part.lower() for index, part in enumerate(parts)]


def open_pixels(path: Path, by_colour: bool) -> Pixels:
    is_tiff = path.suffix.lower() in tiff.SUFFIXES
    return tiff.open_tiff(path, by_colour) if is_tiff else open_picture(path)


def is_stack(path: Path) -> bool:
    """Not if it cannot be read, which is said when it is."""
    with suppress(InputError), readable():
        return path.suffix.lower() in tiff.SUFFIXES and (
            bool(tiff.other_parts(path)) or len(tiff.open_tiff(path).shape) == 3
        )
    return False


def read(path: Path, reading: Reading) -> Contents:
    if path.suffix.lower() not in PICTURES:
        return Contents({UNNAMED: _raw(path, reading)})
    pixels = open_pixels(path, by_colour := Materials(reading.materials).by_colour)
    return _contents(replace(pixels, load=lambda: numbers([pixels], by_colour)[0]))


def _contents(pixels: Pixels) -> Contents:
    check_node_count(pixels.shape)
    stored = Stored.lazily(
        pixels.shape,
        pixels.load,
        by_cell=True,
        image=True,
        dim=len(pixels.shape),
        spacing=pixels.spacing,
        gaps=pixels.gaps,
        placement=Placement(unit=pixels.unit) if pixels.unit else None,
        remarks=tuple(pixels.remarks),
    )
    if len(pixels.shape) == 3:
        stored = stored.but("x along the slices, y down their rows, z across", slices=0)
    else:
        upright = stored.rearranged(pixels.shape[::-1], lambda rows: rows[::-1].T, "x across, y up")
        stored = upright.but(spacing=pixels.spacing[::-1])
    return Contents({UNNAMED: stored}, doubts=pixels.doubts, guesses=pixels.guesses)


def slices_in(folder: Path) -> list[Path]:
    files = (f for f in folder.iterdir() if f.suffix.lower() in PICTURES and f.name[0] != ".")
    return sorted(files, key=natural_order)


def read_slices(folder: Path, reading: Reading) -> Contents:
    files, slices, by_colour = slices_in(folder), [], Materials(reading.materials).by_colour
    for file in files:
        with blamed_on(Path(file.name)), readable():
            slices.append(open_pixels(file, by_colour))
            if len(slices[-1].shape) != 2 or slices[-1].shape != slices[0].shape:
                raise InputError(
                    f"It has {by(slices[-1].shape)} pixels, and the first slice has "
                    f"{by(slices[0].shape)}. Keep only the slices of one volume in the folder."
                )
            sides = slices[-1].spacing, slices[0].spacing
            if all(sides) and not np.allclose(*sides, rtol=1e-3, atol=0):
                raise InputError(
                    f"Its pixels are {by(sides[0])}, and the first slice's {by(sides[1])}. Keep "
                    "only the slices of one volume in the folder."
                )
    first = slices[0]
    remarks = [
        f"{len(files):,} slices, from {files[0].name!r} to {files[-1].name!r}",
        *first.remarks,
    ]
    volume = replace(
        first,
        shape=(len(files), *first.shape),
        load=lambda: np.stack(numbers(slices, by_colour)),
        remarks=remarks,
        doubts=[*dict.fromkeys(doubt for each in slices for doubt in each.doubts)],
    )
    if first.spacing:
        volume.spacing = (first.depth or first.spacing[-1], *first.spacing)
        volume.guesses += [] if first.depth else [tiff.NO_DEPTH]
    contents = _contents(volume)
    counts = [int(digits[-1]) for f in files if (digits := re.findall(r"[0-9]+", f.stem))]
    if len(counts) < len(files) or len(set(np.diff(counts))) > 1:
        contents.doubts.append(
            "Its pictures are read as the slices of one volume, but are not numbered evenly. Add "
            "any that are missing, or give --dim 2 if each is a sample of its own."
        )
    return contents


def _raw(path: Path, reading: Reading) -> Stored:
    length, shape = path.stat().st_size, reading.shape
    if shape is None:
        raise InputError(
            f"A raw file of {length:,} bytes does not tell its shape. Give "
            f"{option('shape', 'NX NY [NZ]')}, and --dtype unless its values are bytes."
        )
    try:
        kind = np.dtype(reading.dtype)
    except (TypeError, ValueError, SyntaxError):
        kind = np.dtype(object)
    if kind.kind not in "biuf":
        raise InputError(
            f"dtype {reading.dtype!r} is no type of number. Give uint8, >u2 or float32, say."
        )
    check_node_count(shape)
    needed, zipped = math.prod(shape) * kind.itemsize, path.suffix.lower() == ".gz"

    def require_length(length: int) -> None:
        if length != needed:
            raise InputError(
                f"It has {length:,} bytes, and {by(shape)} values of {kind} take {needed:,}. "
                f"Correct {option('shape')} or --dtype."
            )

    def load() -> np.ndarray:
        if not zipped:
            return np.fromfile(path, kind).reshape(shape, order="F")
        with gzip.open(path) as file:
            length = file.readinto((values := np.empty(math.prod(shape), kind)).view(np.uint8).data)
            require_length(length + sum(map(len, iter(lambda: file.read(2**24), b""))))
        return values.reshape(shape, order="F")

    if not zipped:
        require_length(length)

    return Stored.lazily(
        shape, load, by_cell=True, image=True, dim=len(shape), remarks=("x fastest",)
    )
