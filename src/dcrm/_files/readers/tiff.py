"""TIFF pictures and stacks, by tifffile and imagecodecs."""

from pathlib import Path
from typing import Any

import numpy as np

from dcrm._files.readers.coordinates import in_one_unit
from dcrm._files.readers.pixels import ORIENTATION, PALETTE, Pixels, require_upright
from dcrm._grid.grid import by
from dcrm._support.errors import InputError

SUFFIXES = (".tif", ".tiff")


def open_tiff(path: Path) -> Pixels:
    import tifffile

    with tifffile.TiffFile(path) as file:
        _require_whole(file)
        # Thumbnails and overviews are left out.
        images = [image for image in file.series if not image.keyframe.is_reduced] or file.series
        series, page = images[0], images[0].keyframe
        axes, shape = series.axes, series.shape
        # Pages that were written one at a time make a series each.
        if len(images) > 1 and not all(image.shape == shape == page.shape for image in images):
            listing = ", ".join(by(image.shape) for image in images[:5])
            raise InputError(f"It holds several images ({listing}). Save one in a file of its own.")
        pages = [image.keyframe.index for image in images] if images[1:] else None
        if pages:
            axes, shape = "I" + axes, (len(pages), *shape)
        # tifffile writes a volume of three or four slices as separate planes of colour, and one
        # as thin along its last axis as colours; then it notes the array's shape.
        coloured = axes.endswith("S") and (
            len(shape) > 3 or series.dtype == np.uint8 or not file.is_shaped
        )
        shape, channels = (shape[:-1], shape[-1:]) if coloured else (shape, ())
        if len(shape) > 2 and shape[0] == 1:
            shape = shape[1:]
        if len(shape) > 3 or "C" in axes:
            raise InputError(
                f"It has {by(shape)} values along axes {axes}. Save one channel at one time."
            )
        require_upright(page.tags.valueof(ORIENTATION, 1))
        missing, number = page.tags.valueof("GDAL_NODATA"), file.series.index(series)

        def load() -> np.ndarray:
            which: Any = {"key": pages} if pages else {"series": number}
            values = tifffile.imread(path, **which).reshape(*shape, *channels)
            if missing is None:
                return values
            return np.where(np.isclose(values, float(missing), rtol=1e-7, atol=0), np.nan, values)

        pixels = Pixels(shape, load, gaps=missing is not None)
        if page.photometric == tifffile.PHOTOMETRIC.PALETTE and missing is None:
            pixels.palette = (np.transpose(page.tags["ColorMap"].value) >> 8).astype(np.uint8)
            pixels.remarks.append(PALETTE)
        if page.photometric == tifffile.PHOTOMETRIC.MINISWHITE:
            pixels.remarks.append("0 is shown white")
        pixels.remarks += [f"no data ({missing!r}) masked"] if pixels.gaps else []
        if axes.startswith("S"):
            pixels.remarks.append("its planes of colour are read as slices")
        _add_spacing(pixels, file)
    return pixels


def _require_whole(file: Any) -> None:
    """tifffile reads as many pages as there are, and only logs that the next is missing."""
    pages, handle, layout = len(file.pages), file.filehandle, file.tiff
    handle.seek(file.pages.next_page_offset)
    following = handle.read(layout.offsetsize)
    stated = (file.imagej_metadata or {}).get("images", 0)
    if any(following) or stated > max(pages, file.series[0].size // file.pages.first.size):
        raise InputError(f"It ends after {pages} of its slices. It is truncated; copy it again.")


def _add_spacing(pixels: Pixels, file: Any) -> None:
    """Along the pages, rows and columns, from GeoTIFF's, OME's or ImageJ's tags."""
    import tifffile

    page, imagej, dim = file.pages.first, file.imagej_metadata or {}, len(pixels.shape)
    across, down = (1 / dots if dots else 1.0 for dots in page.resolution)
    sizes: list[Any]
    if scale := page.tags.valueof("ModelPixelScaleTag"):
        sizes, units = [None, scale[1], scale[0]], ["the map's unit"] * 3
    elif file.is_ome:
        image = tifffile.xml2dict(file.ome_metadata)["OME"]["Image"]["Pixels"]
        sizes = [image.get(f"PhysicalSize{axis}") for axis in "ZYX"]
        units = [image.get(f"PhysicalSize{axis}Unit", "µm") for axis in "ZYX"]
    elif "unit" in imagej or "spacing" in imagej:
        sizes = [imagej.get("spacing"), down, across]
        units = [imagej.get(f"{axis}unit", imagej.get("unit", "pixel")) for axis in "zyx"]
    else:
        resolution = f"its resolution of {by(map(float, page.resolution))} passed over"
        if (across, down) != (1, 1):
            pixels.remarks.append(resolution)
        return
    if None in sizes[1:]:
        if any(sizes):
            pixels.remarks.append("its pixel size, which lacks an axis, passed over")
        return
    if dim == 3 and sizes[0] is None:
        sizes[0], units[0] = sizes[2], units[2]
        pixels.doubts.append(
            "It gives the size of a pixel but not the distance between slices, which is guessed to "
            "be a pixel's width. State all three with --spacing."
        )
    pixels.spacing = in_one_unit(sizes[-dim:], units[-dim:], pixels.doubts)
    pixels.remarks.append(f"pixel size in {units[-1]!r}")
