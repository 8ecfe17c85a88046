"""An image file's pixels, one number each, by rows from the top."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from dcrm._core.errors import InputError
from dcrm._core.grid import by, check_node_count

_TIFF = (".tif", ".tiff")
PICTURES = (".png", ".bmp", ".jpg", ".jpeg", *_TIFF)
_ORIENTATION = 274


@dataclass
class Pixels:
    #: (rows, columns) or (pages, rows, columns).
    shape: tuple[int, ...]
    load: Callable[[], np.ndarray]
    remarks: list[str] = field(default_factory=list)
    spacing: tuple[float, ...] = ()
    gaps: bool = False


def open_pixels(path: Path) -> Pixels:
    return _tiff(path) if path.suffix.lower() in _TIFF else _picture(path)


def _grey(pixels: np.ndarray) -> np.ndarray:
    """From grey or red, green and blue on the last axis, and perhaps an opacity after them."""
    if pixels.shape[-1] in (2, 4):
        pixels, opacity = pixels[..., :-1], pixels[..., -1]
        if opacity.min() != opacity.max():
            raise InputError("It is partly transparent. Save it with a grey value for each phase.")
    if (coloured := (pixels != pixels[..., :1]).any(-1)).any():
        raise InputError(
            f"It holds colours, such as {tuple(pixels[coloured][0].tolist())}. Save it with a grey "
            "value or a palette entry for each phase. If it is a volume of three or four cells "
            "along z, save it as .npy."
        )
    return pixels[..., 0]


def _through(palette: np.ndarray, indices: np.ndarray) -> np.ndarray:
    """The greys that are seen, if they tell the entries apart; otherwise the entries' numbers."""
    used = palette[np.unique(indices)]
    grey = (used == used[:, :1]).all() and len(np.unique(used[:, 0])) == len(used)
    return palette[:, 0][indices] if grey else indices


_PALETTE = "a palette: its greys, or if it has colours their numbers"


def _opened(path: Path, *formats: str) -> Any:
    from PIL import Image

    try:
        with warnings.catch_warnings(action="ignore"):  # of size, which has its own limit here
            return Image.open(path, formats=formats)
    except Image.DecompressionBombError:
        raise InputError(
            "It is far past the limit of 4097 x 4097 pixels. Use a part of it."
        ) from None


def _picture(path: Path) -> Pixels:
    from PIL import ImageOps

    def load() -> np.ndarray:
        with _opened(path, "PNG", "BMP", "JPEG") as image:
            pixels = np.asarray(ImageOps.exif_transpose(image))
            if image.mode == "P":
                return _through(np.uint8(image.getpalette()).reshape(-1, 3), pixels)
        return _grey(pixels) if pixels.ndim == 3 else pixels

    with _opened(path, "PNG", "BMP", "JPEG") as image:
        check_node_count(image.size)  # before the tags, since reading a PNG's decodes it
        if getattr(image, "n_frames", 1) > 1:
            raise InputError(f"It has {image.n_frames} frames. Save them as a TIFF stack.")
        turned = image.getexif().get(_ORIENTATION, 1) > 4
        remarks = [_PALETTE] * (image.mode == "P")
        remarks += ["its transparent value is read like any other"] * ("transparency" in image.info)
        if dpi := image.info.get("dpi"):
            remarks.append(
                f"its {by(float(f'{d:.4g}') for d in map(float, dpi))} dots an inch passed over"
            )
        return Pixels(image.size[:: 1 if turned else -1], load, remarks)


def _tiff(path: Path) -> Pixels:
    import tifffile

    with tifffile.TiffFile(path) as file:
        series, pages, page = file.series[0], len(file.pages), file.pages.first
        axes, shape = series.axes, series.shape
        # Pages that were written one at a time make a series each.
        apart = len(file.series) == pages > 1
        if len(file.series) > 1 and not (apart and all(s.shape == shape for s in file.series)):
            listing = ", ".join(by(s.shape) for s in file.series[:5])
            raise InputError(f"It holds several images ({listing}). Save one in a file of its own.")
        stated = (file.imagej_metadata or {}).get("images", 0)
        if stated > max(pages, series.size // page.size):
            raise InputError(
                f"It has {pages} of its {stated} slices. It is truncated; copy it again."
            )
        if apart:
            axes, shape = "I" + axes, (pages, *shape)
        # tifffile writes a volume of three or four slices as separate planes of colour, and one
        # as thin along its last axis as colours; then it notes the array's shape.
        coloured = axes.endswith("S") and (
            len(shape) > 3 or series.dtype == np.uint8 or not file.is_shaped
        )
        shape = shape[: len(shape) - coloured]
        if len(shape) > 2 and shape[0] == 1:
            shape = shape[1:]
        if len(shape) > 3 or "C" in axes:
            raise InputError(
                f"It has {by(shape)} values along axes {axes}. Save one channel at one time."
            )
        if (orientation := page.tags.valueof(_ORIENTATION, 1)) != 1:
            raise InputError(
                f"It is to be shown turned or mirrored (orientation {int(orientation)}). "
                "Save it upright."
            )
        palette = page.colormap if page.photometric == tifffile.PHOTOMETRIC.PALETTE else None
        missing = page.tags.valueof("GDAL_NODATA")
        remarks = [_PALETTE] * (palette is not None)
        remarks += ["0 is shown white"] * (page.photometric == tifffile.PHOTOMETRIC.MINISWHITE)
        remarks += [f"no data ({missing!r}) masked"] * (missing is not None)
        remarks += ["its planes of colour are read as slices"] * axes.startswith("S")
        spacing = _pixel_size(file, len(shape), remarks)
        decodable = page.compression in tifffile.TIFF.DECOMPRESSORS

    def load() -> np.ndarray:
        if decodable:
            pixels = tifffile.imread(path, key=range(pages) if apart else None)
        else:  # tifffile needs imagecodecs for LZW and others that Pillow has built in
            from PIL import ImageSequence

            with _opened(path, "TIFF") as image:
                pixels = np.stack([np.asarray(frame) for frame in ImageSequence.Iterator(image)])
        if palette is not None:
            pixels = _through((palette.T >> 8).astype(np.uint8), pixels)
        pixels = (_grey(pixels) if coloured else pixels).reshape(shape)
        if missing is None:
            return pixels
        return np.where(np.isclose(pixels, float(missing), rtol=1e-7, atol=0), np.nan, pixels)

    return Pixels(shape, load, remarks, spacing, missing is not None)


def _pixel_size(file: Any, dim: int, remarks: list[str]) -> tuple[float, ...]:
    """Along the pages, rows and columns, from GeoTIFF's, OME's or ImageJ's tags."""
    import tifffile

    page, imagej = file.pages.first, file.imagej_metadata or {}
    across, down = (1 / dots if dots else 1.0 for dots in page.resolution)
    sizes: tuple[Any, ...]
    if scale := page.tags.valueof("ModelPixelScaleTag"):
        sizes, unit = (None, scale[1], scale[0]), "the map's unit"
    elif file.is_ome:
        image = tifffile.xml2dict(file.ome_metadata)["OME"]["Image"]["Pixels"]
        sizes = tuple(image.get(f"PhysicalSize{axis}") for axis in "ZYX")
        unit = repr(image.get("PhysicalSizeXUnit", "µm"))
    elif "unit" in imagej or "spacing" in imagej:
        sizes, unit = (imagej.get("spacing", 1.0), down, across), repr(imagej.get("unit", "pixel"))
    else:
        remarks += [f"its resolution of {by(map(float, page.resolution))} passed over"] * (
            (across, down) != (1, 1)
        )
        return ()
    if None in sizes[-dim:]:
        remarks += ["its pixel size, which lacks an axis, passed over"] * any(sizes)
        return ()
    remarks.append(f"pixel size in {unit}, not converted")
    return tuple(map(float, sizes[-dim:]))
