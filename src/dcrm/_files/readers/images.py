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
from dcrm._files.readers import numbering, tiff
from dcrm._files.readers.pixels import NO_DEPTH, Pixels, numbers, open_picture
from dcrm._files.stored import UNNAMED, Contents, Stored, blamed_on, quoted, readable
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


def _open_pixels(path: Path, reading: Reading, dim: int | None) -> Pixels:
    if path.suffix.lower() not in tiff.SUFFIXES:
        return open_picture(path)
    return tiff.open_tiff(path, dim, calibrated="calibration" not in reading.ignore)


def is_stack(path: Path) -> bool:
    """Not if it cannot be read, which is said when it is."""
    with suppress(InputError), readable():
        return path.suffix.lower() in tiff.SUFFIXES and (
            bool(tiff.other_parts(path))
            or len(tiff.open_tiff(path, 3, calibrated=False).shape) == 3
        )
    return False


def read(path: Path, reading: Reading) -> Contents:
    if path.suffix.lower() not in PICTURES:
        return Contents({UNNAMED: _raw(path, reading)})
    by_colour = Materials(reading.materials).by_colour
    pixels = _open_pixels(path, reading, 2 if by_colour else reading.dim)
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
    return Contents({UNNAMED: stored}, why_sides_unknown=pixels.why_sides_unknown)


def slices_in(folder: Path) -> list[Path]:
    files = (f for f in folder.iterdir() if f.suffix.lower() in PICTURES and f.name[0] != ".")
    return sorted(files, key=natural_order)


def read_slices(folder: Path, reading: Reading) -> Contents:
    """Return the volume that a folder's pictures make up, but for those that `--ignore` names."""
    pictures, by_colour = slices_in(folder), Materials(reading.materials).by_colour
    ignored = [file.name for file in pictures if file.name in reading.ignore]
    files = numbering.in_order([f for f in pictures if f.name not in reading.ignore], reading)
    if not files:
        raise InputError("--ignore names every one of its slices. Keep some.")
    slices: list[Pixels] = []
    sized: Pixels | None = None  # the first slice that states a pixel's size
    for file in files:
        with blamed_on(Path(file.name)), readable():
            slices.append(own := _open_pixels(file, reading, 2))
            sized = sized or (own if own.spacing else None)
            _require_alike(own, slices[0], sized or own)
    first = sized or slices[0]
    volume = replace(
        first,
        shape=(len(files), *first.shape),
        load=lambda: np.stack(numbers(slices, by_colour)),
        remarks=[
            f"{len(files):,} slices, from {files[0].name!r} to {files[-1].name!r}",
            *first.remarks,
        ],
        gaps=any(each.gaps for each in slices),
        why_sides_unknown=[
            *dict.fromkeys(guess for each in slices for guess in each.why_sides_unknown)
        ],
    )
    if first.spacing:
        volume.spacing = (first.depth or first.spacing[-1], *first.spacing)
        volume.why_sides_unknown += [] if first.depth else [NO_DEPTH]
    contents = _contents(volume)
    contents.notes += [f"the pictures {quoted(ignored)}"] if ignored else []
    contents.notes += ["the slices' numbering"] if "numbering" in reading.ignore else []
    return contents


def _require_alike(own: Pixels, first: Pixels, sized: Pixels) -> None:
    """Refuse a slice that lacks the shape of `first`, or states other sides than `sized` does."""
    advice = "Keep only the slices of one volume in the folder."
    if len(own.shape) != 2 or own.shape != first.shape:
        raise InputError(
            f"It has {by(own.shape)} pixels, and the first slice has {by(first.shape)}. {advice}"
        )
    ours, theirs = own.spacing, sized.spacing
    if own.depth and sized.depth:
        ours, theirs = (own.depth, *ours), (sized.depth, *theirs)
    if ours and not np.allclose(ours, theirs, rtol=1e-3, atol=0):
        raise InputError(
            f"Its pixels are {by(ours)}, and an earlier slice's {by(theirs)}. {advice}"
        )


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
