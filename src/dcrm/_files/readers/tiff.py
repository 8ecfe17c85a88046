"""TIFF pictures and stacks, by tifffile and imagecodecs."""

from contextlib import suppress
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from dcrm._files.options import option
from dcrm._files.readers.coordinates import in_millimetres
from dcrm._files.readers.pixels import (
    NO_DEPTH,
    ORIENTATION,
    PALETTE,
    Pixels,
    add_resolution,
    require_upright,
)
from dcrm._files.readers.voxels import rescaled
from dcrm._files.stored import quoted
from dcrm._grid.grid import by
from dcrm._support.errors import InputError

SUFFIXES = (".tif", ".tiff")
# ImageJ numbers its calibration curves. The first are polynomials of degree 1 to 4.
_POLYNOMIALS, _UNCALIBRATED = range(4), 20
# A voxel whose sides differ by more than this factor is more likely one whose depth was never set.
_ELONGATED = 10
# The units of TIFF's ResolutionUnit tag and of GeoTIFF's ProjLinearUnitsGeoKey, by their codes.
_RESOLUTION_UNITS = {2: "inch", 3: "cm", 4: "mm", 5: "um"}
_MAP_UNITS = {9001: "m", 9002: "ft", 9003: "US survey foot", 9036: "km"}
_GEOGRAPHIC = 2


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


def open_tiff(path: Path, dim: int | None, *, calibrated: bool) -> Pixels:
    """Return the file's picture or stack, with its calibration applied if `calibrated`.

    tifffile marks a volume that is three or four cells thick as a colour picture. `dim` says which
    of the two such a file is, and with no `dim` it is refused.
    """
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
        certain = len(shape) > 3 or not file.is_shaped or dim == 2
        coloured = (last and (certain or series.dtype == np.uint8)) or (
            "S" in axes and rgb and certain
        )
        if "S" in axes and rgb and not coloured and dim is None:
            raise InputError(
                f"It is marked as a colour picture, but tifffile also marks a volume of "
                f"{by(shape)} so. If it is a volume, give {option('dim', '3')}; if it is a "
                "picture, give --dim 2, or name its colours in --materials."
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
        curve = _calibration(file, series.dtype) if calibrated else []

        def load() -> np.ndarray:
            which: Any = {"key": pages} if pages else {"series": number}
            values = tifffile.imread(path, **which).reshape(as_stored)
            if channel is None:
                values = values.reshape(shape)
            else:
                values = np.moveaxis(values, channel, -1).reshape(*shape, -1)
            if no_data is not None:
                missing = np.isclose(values, float(no_data), rtol=1e-7, atol=0)
                values = np.where(missing, np.nan, values)
            if len(curve) == 2:
                return rescaled(values, curve[1], curve[0])
            if curve:
                return np.polynomial.polynomial.polyval(values.astype(float), curve)
            return values

        pixels = Pixels(shape, load, gaps=no_data is not None)
        if not calibrated:
            pixels.remarks.append("any calibration passed over")
        if curve:
            pixels.remarks.append(f"its calibration applied ({', '.join(map(str, curve))})")
        elif page.photometric == tifffile.PHOTOMETRIC.PALETTE and no_data is None:
            pixels.palette = (np.transpose(page.tags["ColorMap"].value) >> 8).astype(np.uint8)
            pixels.remarks.append(PALETTE)
        if page.photometric == tifffile.PHOTOMETRIC.MINISWHITE:
            pixels.remarks.append("0 is shown white")
        pixels.remarks += [f"no data ({no_data!r}) masked"] if pixels.gaps else []
        _add_spacing(pixels, file)
    return pixels


def _calibration(file: Any, dtype: np.dtype) -> list[float]:
    """Return the polynomial from stored to true values, lowest power first; or [] if there is none.

    ImageJ keeps a signed scan in this way, and GDAL a packed raster.
    """
    if gdal := file.pages.first.tags.valueof("GDAL_METADATA"):
        items = list(ElementTree.fromstring(gdal))
        stated = {(item.get("role"), int(item.get("sample", 0))): item.text for item in items}
        bands = range(file.pages.first.samplesperpixel)
        offsets = {float(stated.get(("offset", band)) or 0) for band in bands}
        scales = {float(stated.get(("scale", band)) or 1) for band in bands}
        if len(offsets) > 1 or len(scales) > 1:
            raise InputError(
                "Its bands have different scales or offsets. Save each band on its own, or use the "
                f"stored values with {option('ignore', 'calibration')}."
            )
        if (line := [*offsets, *scales]) != [0, 1]:
            return line
    imagej = file.imagej_metadata or {}
    kind = imagej.get("cf", _UNCALIBRATED)
    if kind == _UNCALIBRATED or dtype.kind == "f":
        return []
    if kind in _POLYNOMIALS and all(f"c{k}" in imagej for k in range(kind + 2)):
        return [float(imagej[f"c{k}"]) for k in range(kind + 2)]
    raise InputError(
        f"It has ImageJ's calibration curve number {kind!r}, and dcrm applies only polynomials. "
        "Convert the image to 32 bits in ImageJ, which applies the curve, or use the stored values "
        f"with {option('ignore', 'calibration')}."
    )


def _require_whole(file: Any) -> None:
    """tifffile reads as many pages as there are, and only logs that the next is missing."""
    pages, handle, layout = len(file.pages), file.filehandle, file.tiff
    handle.seek(file.pages.next_page_offset)
    following = handle.read(layout.offsetsize)
    stated = (file.imagej_metadata or {}).get("images", 0)
    if any(following) or stated > max(pages, file.series[0].size // file.pages.first.size):
        raise InputError(f"It ends after {pages} of its slices. It is truncated; copy it again.")


def _map_pixel(file: Any) -> tuple[float, float, str] | None:
    """Return the height, width and unit of a GeoTIFF's pixel, or None if it is no map."""
    tags, keys = file.pages.first.tags, file.geotiff_metadata or {}
    if scale := tags.valueof("ModelPixelScaleTag"):
        width, height = np.abs(scale[:2])
    elif (matrix := tags.valueof("ModelTransformationTag")) is not None:
        width, height = np.linalg.norm(np.reshape(matrix, (4, 4))[:2, :2], axis=0)
    else:
        return None
    projected = "ProjectedCSTypeGeoKey" in keys or "GeographicTypeGeoKey" not in keys
    if keys.get("GTModelTypeGeoKey", None if projected else _GEOGRAPHIC) == _GEOGRAPHIC:
        return height, width, "degrees"
    return height, width, _MAP_UNITS.get(keys.get("ProjLinearUnitsGeoKey", 0), "the map's unit")


def _add_spacing(pixels: Pixels, file: Any) -> None:
    """Set the pixels' sides, slowest axis first, from GeoTIFF, OME, ImageJ or plain tags."""
    page, imagej, dim = file.pages.first, file.imagej_metadata or {}, len(pixels.shape)
    sizes: list[Any] = []
    if on_map := _map_pixel(file):
        sizes, units = [None, *on_map[:2]], [on_map[2]] * 3
    elif file.is_ome:
        found = ElementTree.fromstring(file.ome_metadata).find(".//{*}Pixels")
        image = {} if found is None else found.attrib
        sizes = [image.get(f"PhysicalSize{axis}") for axis in "ZYX"]
        units = [image.get(f"PhysicalSize{axis}Unit", "µm") for axis in "ZYX"]
    elif "unit" in imagej or "spacing" in imagej:
        across, down = (1 / dots if dots else 1.0 for dots in page.resolution)
        sizes = [imagej.get("spacing"), down, across]
        units = [str(imagej.get(f"{axis}unit", imagej.get("unit", "pixel"))) for axis in "zyx"]
        if dim == 3 and sizes[0] is None:  # ImageJ leaves out a spacing of 1
            sizes[0], sides = 1, in_millimetres([1, down, across], units, [])[0]
            pixels.remarks.append(f"slices 1 {units[0]!r} apart, as ImageJ reads it")
            if max(sides) > _ELONGATED * min(sides):
                pixels.why_sides_unknown.append(
                    f"It gives no distance between slices, which to ImageJ means 1 {units[0]!r}, "
                    "far from a pixel's size. State a voxel's sides with --spacing."
                )
    if not any(sizes[-dim:]):
        add_resolution(pixels, page.resolution, _RESOLUTION_UNITS.get(page.resolutionunit, ""))
        return
    if None in sizes[1:]:
        pixels.why_sides_unknown.append(
            "It lacks a pixel's side along one axis. State them all with --spacing."
        )
        return
    if not (stated := sizes[0] is not None):
        sizes[0], units[0] = sizes[2], units[2]
        pixels.why_sides_unknown += [NO_DEPTH] if dim == 3 else []
    sides, pixels.unit = in_millimetres(sizes, units, pixels.why_sides_unknown)
    pixels.spacing, pixels.depth = sides[-dim:], sides[0] if stated else None
    converted = f"put in {pixels.unit}" if pixels.unit else "not converted"
    pixels.remarks.append(f"pixel size in {units[-1]!r}, {converted}")
