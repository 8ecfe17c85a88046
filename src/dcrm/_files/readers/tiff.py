"""TIFF pictures and stacks, by tifffile and imagecodecs."""

from contextlib import suppress
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from dcrm._files.readers.coordinates import in_millimetres
from dcrm._files.readers.pixels import ORIENTATION, PALETTE, Pixels, require_upright
from dcrm._files.readers.voxels import rescaled
from dcrm._files.stored import quoted
from dcrm._grid.grid import by
from dcrm._support.errors import InputError

SUFFIXES = (".tif", ".tiff")
NO_DEPTH = (
    "It gives the size of a pixel but not the distance between slices, which is guessed to be a "
    "pixel's width. State all three with --spacing."
)
# ImageJ numbers its calibration curves. The first are polynomials of degree 1 to 4.
_POLYNOMIALS, _UNCALIBRATED = range(4), 20
# A voxel whose sides differ by more than this factor is more likely one whose depth was never set.
_ELONGATED = 10


def other_parts(path: Path) -> list[Path]:
    """The further files over which OME spreads its volume."""
    import tifffile

    with suppress(Exception), tifffile.TiffFile(path) as file:  # reading it will say why
        return _other_parts(file, path)
    return []


def _other_parts(file: Any, path: Path) -> list[Path]:
    if not file.is_ome:
        return []
    root = ElementTree.fromstring(file.ome_metadata)
    marks = (mark for mark in root.iterfind(".//{*}UUID") if mark.text != root.get("UUID"))
    names = dict.fromkeys(mark.get("FileName", path.name) for mark in marks)
    return [path.parent / name for name in names if name != path.name]


def open_tiff(path: Path, by_colour: bool = False) -> Pixels:
    """Planes that may be either colours or slices are the first only `by_colour`."""
    import tifffile

    with tifffile.TiffFile(path) as file:
        if missing := [part.name for part in _other_parts(file, path) if not part.is_file()]:
            raise InputError(f"Its volume goes on in {quoted(missing)}. Put them beside it.")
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
        if file.is_ome and any(plane is None for plane in series):
            raise InputError(
                "Some of the planes that its OME header lists are missing. Copy it again."
            )
        # tifffile writes a volume of three or four slices as separate planes of colour, and one
        # as thin along its last axis as colours; then it notes the array's shape.
        rgb, last = page.photometric == tifffile.PHOTOMETRIC.RGB, axes.endswith("S")
        certain = len(shape) > 3 or not file.is_shaped or by_colour
        coloured = (last and (certain or series.dtype == np.uint8)) or (
            "S" in axes and rgb and certain
        )
        channel, as_stored = axes.index("S") if coloured else None, shape
        shape = tuple(n for k, n in enumerate(shape) if k != channel)
        if len(shape) > 2 and shape[0] == 1:
            shape = shape[1:]
        if len(shape) > 3 or "C" in axes:
            raise InputError(
                f"It has {by(shape)} values along axes {axes}. Save one channel at one time."
            )
        require_upright(page.tags.valueof(ORIENTATION, 1))
        no_data, number = page.tags.valueof("GDAL_NODATA"), file.series.index(series)
        curve, doubts = _calibration(file.imagej_metadata or {}, series.dtype)

        def load() -> np.ndarray:
            which: Any = {"key": pages} if pages else {"series": number}
            values = tifffile.imread(path, **which).reshape(as_stored)
            if channel is None:
                values = values.reshape(shape)
            else:
                values = np.moveaxis(values, channel, -1).reshape(*shape, -1)
            if len(curve) == 2:
                return rescaled(values, curve[1], curve[0])
            if curve:
                return np.polynomial.polynomial.polyval(values.astype(float), curve)
            if no_data is None:
                return values
            return np.where(np.isclose(values, float(no_data), rtol=1e-7, atol=0), np.nan, values)

        pixels = Pixels(shape, load, gaps=no_data is not None, doubts=doubts)
        if curve:
            pixels.remarks.append(f"ImageJ's calibration applied ({', '.join(map(str, curve))})")
        elif page.photometric == tifffile.PHOTOMETRIC.PALETTE and no_data is None:
            pixels.palette = (np.transpose(page.tags["ColorMap"].value) >> 8).astype(np.uint8)
            pixels.remarks.append(PALETTE)
        if page.photometric == tifffile.PHOTOMETRIC.MINISWHITE:
            pixels.remarks.append("0 is shown white")
        pixels.remarks += [f"no data ({no_data!r}) masked"] if pixels.gaps else []
        if "S" in axes and rgb and not coloured:
            pixels.doubts.append(
                f"It is marked as a colour picture, and is read as a volume of {by(shape)}, which "
                "tifffile marks so too. If it is a picture, name its colours in --materials; if "
                "not, write it with photometric='minisblack'."
            )
        _add_spacing(pixels, file)
    return pixels


def _calibration(imagej: dict[str, Any], dtype: np.dtype) -> tuple[list[float], list[str]]:
    """A polynomial's coefficients, lowest first, and any doubt. So ImageJ holds a signed scan."""
    kind = imagej.get("cf", _UNCALIBRATED)
    if kind == _UNCALIBRATED or dtype.kind == "f":
        return [], []
    if kind in _POLYNOMIALS and all(f"c{k}" in imagej for k in range(kind + 2)):
        return [float(imagej[f"c{k}"]) for k in range(kind + 2)], []
    return [], [
        f"ImageJ's calibration curve number {kind!r} is not applied, so its values are the stored "
        "ones. To apply it, convert the image to 32 bits in ImageJ."
    ]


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

    page, imagej, dim = file.pages.first, file.imagej_metadata or {}, len(pixels.shape)
    across, down = (1 / dots if dots else 1.0 for dots in page.resolution)
    sizes: list[Any]
    if scale := page.tags.valueof("ModelPixelScaleTag"):
        sizes, units = [None, scale[1], scale[0]], ["the map's unit"] * 3
    elif file.is_ome:
        found = ElementTree.fromstring(file.ome_metadata).find(".//{*}Pixels")
        image = {} if found is None else found.attrib
        sizes = [image.get(f"PhysicalSize{axis}") for axis in "ZYX"]
        units = [image.get(f"PhysicalSize{axis}Unit", "µm") for axis in "ZYX"]
    elif "unit" in imagej or "spacing" in imagej:
        sizes = [imagej.get("spacing"), down, across]
        units = [imagej.get(f"{axis}unit", imagej.get("unit", "pixel")) for axis in "zyx"]
        if dim == 3 and sizes[0] is None:  # ImageJ leaves out a spacing of 1
            sizes[0], sides = 1, in_millimetres([1, down, across], units, [])[0]
            if max(sides) > _ELONGATED * min(sides):
                pixels.guesses.append(
                    f"It gives no distance between slices, which to ImageJ means 1 {units[0]!r}. "
                    "If that was never set, state a voxel's sides with --spacing."
                )
    else:
        resolution = f"its resolution of {by(map(float, page.resolution))} passed over"
        if (across, down) != (1, 1):
            pixels.remarks.append(resolution)
        if not np.isclose(across, down, rtol=1e-3, atol=0):
            pixels.guesses.append(
                f"Its pixels are taken as squares, with {resolution}. State their sides with "
                "--spacing."
            )
        return
    if None in sizes[1:]:
        if any(sizes):
            pixels.remarks.append("its pixel size, which lacks an axis, passed over")
        return
    if not (stated := sizes[0] is not None):
        sizes[0], units[0] = sizes[2], units[2]
        pixels.guesses += [NO_DEPTH] if dim == 3 else []
    sides, pixels.unit = in_millimetres(sizes, units, pixels.doubts)
    pixels.spacing, pixels.depth = sides[-dim:], sides[0] if stated else None
    converted = f", put in {pixels.unit}" if pixels.unit else ""
    pixels.remarks.append(f"pixel size in {units[-1]!r}{converted}")
