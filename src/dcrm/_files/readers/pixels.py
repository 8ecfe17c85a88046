"""An image file's pixels, by rows from the top, and the one number that each stands for."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from dcrm._files.readers.coordinates import in_millimetres
from dcrm._grid.grid import check_node_count
from dcrm._grid.intake.materials import OPTION, listing, packed
from dcrm._support.errors import InputError

ORIENTATION = 274
NO_DEPTH = (
    "It gives the size of a pixel but not the distance between slices. State a voxel's three sides "
    "with --spacing."
)
PALETTE = "a palette: its greys, or if it has colours their numbers"


@dataclass
class Pixels:
    #: (rows, columns) or (pages, rows, columns). What is loaded may have channels as a last axis.
    shape: tuple[int, ...]
    load: Callable[[], np.ndarray]
    remarks: list[str] = field(default_factory=list)
    #: (entries, 3), if the pixels are its entries' numbers.
    palette: np.ndarray | None = None
    spacing: tuple[float, ...] = ()
    #: Their unit, if it is known; and for a single slice, its distance from the next.
    unit: str = ""
    depth: float | None = None
    gaps: bool = False
    why_sides_unknown: list[str] = field(default_factory=list)


def numbers(parts: Sequence[Pixels], by_colour: bool) -> list[np.ndarray]:
    """Greys, a palette's numbers, or with `by_colour` colours: one choice for all slices."""
    loaded = [part.load() for part in parts]
    palettes = [part.palette for part in parts]
    if not by_colour and all(palette is not None for palette in palettes):
        used = {
            (int(entry), *palette[entry].tolist())
            for values, palette in zip(loaded, palettes, strict=True)
            if palette is not None
            for entry in np.unique(values)
        }
        consistent = len({entry[0] for entry in used}) == len(used)
        greys = {entry[1] for entry in used if entry[1] == entry[2] == entry[3]}
        if consistent and len(greys) < len(used) and _one_number_a_colour(used, palettes):
            return loaded
    seen = [
        values if palette is None else palette[values.astype(np.intp)]
        for values, palette in zip(loaded, palettes, strict=True)
    ]
    channels = [
        _opaque(v) if v.ndim > len(p.shape) else v[..., None]
        for v, p in zip(seen, parts, strict=True)
    ]
    if not by_colour and all(
        (image == image[..., :1]).all() for image in channels if image.shape[-1] > 1
    ):
        return [image[..., 0] for image in channels]
    colours = [packed(np.broadcast_to(image, (*image.shape[:-1], 3))) for image in channels]
    if not by_colour:
        raise InputError(
            f"It holds {listing(np.stack(colours), colours=True)}. Say what each stands for with "
            f"{OPTION}, as in '#ff0000=1,#0000ff=10'. If it is a volume of three or four cells "
            "along z, save it as .npy."
        )
    return colours


def _one_number_a_colour(used: set[tuple[int, ...]], palettes: list[Any]) -> bool:
    """With one palette for all, entries that look alike may still be different phases."""
    shared = all(np.array_equal(palette, palettes[0]) for palette in palettes)
    return shared or len({entry[1:] for entry in used}) == len(used)


def _opaque(pixels: np.ndarray) -> np.ndarray:
    """From grey or red, green and blue on the last axis, and perhaps an opacity after them."""
    if pixels.shape[-1] in (2, 4):
        pixels, opacity = pixels[..., :-1], pixels[..., -1]
        if opacity.min() != opacity.max():
            raise InputError("It is partly transparent. Save it with a grey value for each phase.")
    return pixels


def open_picture(path: Path) -> Pixels:
    from PIL import BmpImagePlugin, ImageOps, JpegImagePlugin, PngImagePlugin

    with path.open("rb") as file:
        start = file.read(25)
    # Image.open has a limit on size of its own, where memory sets ours.
    kinds = {b"BM": BmpImagePlugin.BmpImageFile, b"\xff\xd8": JpegImagePlugin.JpegImageFile}
    opened: Any = kinds.get(start[:2], PngImagePlugin.PngImageFile)

    def load() -> np.ndarray:
        if deep:  # Pillow keeps only 8 bits of each of several channels
            import imagecodecs

            return imagecodecs.png_decode(path.read_bytes())
        with opened(path) as image:
            return np.asarray(ImageOps.exif_transpose(image))

    with opened(path) as image:
        check_node_count(image.size)  # before the tags, since reading a PNG's decodes it
        if getattr(image, "n_frames", 1) > 1:
            raise InputError(f"It has {image.n_frames} frames. Save them as a TIFF stack.")
        orientation = image.getexif().get(ORIENTATION, 1)
        if deep := image.format == "PNG" and start[24] == 16 and len(image.getbands()) > 1:
            require_upright(orientation)
        palette = (
            np.array(image.getpalette(), np.uint8).reshape(-1, 3) if image.mode == "P" else None
        )
        remarks = [PALETTE] if palette is not None else []
        if "transparency" in image.info:
            remarks.append("its transparent value is read like any other")
        turned = slice(None, None, -1 if orientation > 4 else 1)
        pixels = Pixels(image.size[turned][::-1], load, remarks, palette)
        if dpi := image.info.get("dpi"):
            add_resolution(pixels, dpi[turned], "inch")
        elif aspect := image.info.get("aspect") or image.info.get("jfif_density"):
            add_resolution(pixels, aspect[turned], "")
        return pixels


def add_resolution(pixels: Pixels, resolution: Sequence[float], unit: str) -> None:
    """Set the pixels' sides from the dots per `unit` across and down, if those two differ.

    Most programs write an equal pair, such as 72 dots an inch, whatever the picture shows, so that
    is passed over. With no unit the pair gives only a pixel's shape, and the longer side of the
    picture is 1.
    """
    across, down = map(float, resolution)
    stated = f"its resolution of {across:.4g} x {down:.4g} dots per {unit or 'unit'}"
    if not (across > 0 and down > 0) or np.isclose(across, down, rtol=1e-3, atol=0):
        pixels.remarks += [] if (across, down) == (1, 1) else [f"{stated} passed over"]
        return
    sides = np.array([1 / down, 1 / across])
    if not unit:
        sides /= max(sides * pixels.shape[-2:])
    pixels.spacing, pixels.unit = in_millimetres(
        sides.tolist(), [unit] * 2, pixels.why_sides_unknown
    )
    pixels.remarks.append(f"pixel size from {stated}" + (", put in mm" if unit else ""))
    if len(pixels.shape) == 3:
        pixels.spacing = (pixels.spacing[-1], *pixels.spacing)
        pixels.why_sides_unknown.append(NO_DEPTH)


def require_upright(orientation: int) -> None:
    if orientation != 1:
        raise InputError(
            f"It is to be shown turned or mirrored (orientation {orientation:d}). Save it upright."
        )
