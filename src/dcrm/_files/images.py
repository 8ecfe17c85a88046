"""Pictures, TIFF stacks and raw volumes, which hold one value a cell.

A picture has x across and y up, as it is seen. A stack has x along its pages, y along their rows
and z along their columns, as tifffile reads it. A raw file has x fastest.
"""

import math
import warnings
from collections.abc import Callable
from pathlib import Path

import numpy as np

from dcrm._core.errors import InputError
from dcrm._core.grid import by, check_node_count
from dcrm._files.options import Reading, option
from dcrm._files.stored import Stored


def _image(shape: tuple[int, ...], load: Callable[[], np.ndarray]) -> Stored:
    """From an array of (rows, columns) or (pages, rows, columns)."""
    check_node_count(shape)
    if len(shape) == 3:
        return Stored.lazily(shape, load, by_cell=True, dim=3)
    return Stored.lazily(shape[::-1], lambda: load()[::-1].T, by_cell=True)


def _grey(pixels: np.ndarray) -> np.ndarray:
    """From grey or red, green and blue on the last axis, and perhaps an opacity after them."""
    if pixels.shape[-1] in (2, 4):
        pixels, opacity = pixels[..., :-1], pixels[..., -1]
        if opacity.min() != opacity.max():
            raise InputError("It is partly transparent. Save it with a grey value for each phase.")
    if (coloured := (pixels != pixels[..., :1]).any(-1)).any():
        raise InputError(
            f"It holds colours, such as {tuple(pixels[coloured][0].tolist())}. Save it with a grey "
            "value or a palette entry for each phase."
        )
    return pixels[..., 0]


def _png(path: Path, reading: Reading) -> Stored:
    from PIL import Image

    def opened() -> Image.Image:
        with warnings.catch_warnings(action="ignore"):  # of size, which has its own limit here
            return Image.open(path, formats=["PNG"])

    def load() -> np.ndarray:
        with opened() as image:
            pixels = np.asarray(image)
        return _grey(pixels) if pixels.ndim == 3 else pixels

    with opened() as image:
        return _image(image.size[::-1], load)


def _tiff(path: Path, reading: Reading) -> Stored:
    import tifffile

    with tifffile.TiffFile(path) as file:
        series, pages = file.series[0], len(file.pages)
        axes, shape = series.axes, series.shape
        # Pages that were written one at a time make a series each.
        apart = len(file.series) == pages > 1
        if len(file.series) > 1 and not (apart and all(s.shape == shape for s in file.series)):
            listing = ", ".join(by(s.shape) for s in file.series[:5])
            raise InputError(f"It holds several images ({listing}). Save one in a file of its own.")
    if apart:
        axes, shape = "I" + axes, (pages, *shape)
    # tifffile writes a volume of three or four slices as separate planes of colour.
    coloured = axes.endswith("S")
    shape = shape[: len(shape) - coloured]
    if shape[0] == 1 and len(shape) > 2:
        shape = shape[1:]
    if len(shape) > 3:
        raise InputError(
            f"It has {by(shape)} values along axes {axes}. Save one channel at one time."
        )

    def load() -> np.ndarray:
        pixels = tifffile.imread(path, key=range(pages) if apart else None)
        return (_grey(pixels) if coloured else pixels).reshape(shape)

    return _image(shape, load)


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
    if length != (needed := math.prod(shape) * kind.itemsize):
        raise InputError(
            f"It has {length:,} bytes, and {by(shape)} values of {kind} take {needed:,}. Correct "
            f"{option('shape')} or --dtype."
        )

    def load() -> np.ndarray:
        return np.fromfile(path, kind).reshape(shape, order="F")

    return Stored.lazily(shape, load, by_cell=True, dim=len(shape))


_READERS = {".png": _png, ".tif": _tiff, ".tiff": _tiff, ".raw": _raw}
SUFFIXES = tuple(_READERS)


def open_image(path: Path, reading: Reading) -> Stored:
    return _READERS[path.suffix.lower()](path, reading)
