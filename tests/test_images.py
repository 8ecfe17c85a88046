"""Pictures, stacks, folders of slices and raw volumes."""

import json
import struct
import zlib
from pathlib import Path

import imagecodecs
import numpy as np
import pytest
import tifffile
from helpers import cli, solved, told, unsolved
from matplotlib import image as pictures
from PIL import Image

import dcrm
from dcrm._support import memory

pytestmark = pytest.mark.usefixtures("in_a_folder_with_spaces")
ROWS = np.random.default_rng(0).uniform(size=(5, 8)) < 0.5
GREY = np.uint8(255 * ROWS)
VOLUME = np.uint8(255 * (np.random.default_rng(1).uniform(size=(6, 5, 8)) < 0.5))
UNIT_SOURCE = "--constants", "source=1"


def expected(bright, size):
    fields = {"coefficient": np.where(bright, 10.0, 1.0), "cells": ["coefficient"], "size": size}
    return [dcrm.solve(source=1, **fields).solution]


def with_palette(colours):
    image = Image.fromarray(np.uint8(ROWS))
    image.putpalette(colours)
    return image


IMAGES = {
    "8-bit": (Image.fromarray(GREY), "0=1,255=10"),
    "1-bit": (Image.fromarray(ROWS), "0=1,1=10"),
    "16-bit": (Image.fromarray(np.uint16(40000 * ROWS + 300)), "300=1,40300=10"),
    "grey palette": (with_palette([0, 0, 0, 255, 255, 255]), "0=1,255=10"),
    "colour palette": (with_palette([255, 0, 0, 0, 0, 255]), "0=1,1=10"),
    "grey as RGB": (Image.fromarray(GREY).convert("RGB"), "0=1,255=10"),
    "grey as RGBA": (Image.fromarray(GREY).convert("RGBA"), "0=1,255=10"),
    "thresholds": (Image.fromarray(np.uint8(130 * ROWS + np.arange(8))), "0-99=1,100-255=10"),
}


@pytest.mark.parametrize("name", ["in.png", "in.tif", "lzw.tif"])
@pytest.mark.parametrize("kind", IMAGES)
def test_every_kind_of_picture_has_x_across_and_y_up(kind, name):
    image, materials = IMAGES[kind]
    image.save(name, **({"compression": "tiff_lzw"} if name == "lzw.tif" else {}))
    solution = solved(name, "--materials", materials, *UNIT_SOURCE)
    np.testing.assert_allclose(solution, expected(ROWS[::-1].T, (1, 5 / 8)))


def test_a_picture_comes_out_the_way_up_that_it_went_in():
    top_left = np.zeros((20, 20), np.uint8)
    top_left[:10, :10] = 255
    Image.fromarray(top_left).save("in.png")
    cli("inspect", "in.png", "--picture", "out.png")
    drawn = pictures.imread("out.png")[..., :3]
    drawn = drawn[:, : 2 * drawn.shape[1] // 3]  # without the colour bar
    bright, dark = (
        np.argwhere(abs(drawn - colour).max(2) < 0.02).mean(0)
        for colour in ([0.99, 0.91, 0.14], [0.27, 0, 0.33])
    )
    assert (bright < dark).all()


@pytest.mark.parametrize("kind", ["stack.tif", "pages.tif", "lzw.tif", "slices", "in.raw"])
def test_every_kind_of_volume(kind):
    options = ["--phases", 1, 10, *UNIT_SOURCE]
    frames = list(map(Image.fromarray, VOLUME))
    if kind == "stack.tif":
        tifffile.imwrite(kind, VOLUME)
    elif kind == "pages.tif":
        for page in VOLUME:
            tifffile.imwrite(kind, page, append=True)
    elif kind == "lzw.tif":
        frames[0].save(kind, save_all=True, append_images=frames[1:], compression="tiff_lzw")
    elif kind == "slices":
        Path(kind).mkdir()
        Path("slices/scan.txt").write_text("voltage 80 kV")
        for index, frame in enumerate(frames, 8):
            frame.save(f"slices/slice {index}.png")
    else:
        VOLUME.T.astype(">u2").tofile(kind)
        options += ["--shape", 6, 5, 8, "--dtype", ">u2"]
    np.testing.assert_allclose(solved(kind, *options), expected(VOLUME, (6 / 8, 5 / 8, 1)))


def test_a_missing_slice_is_refused_unless_each_is_a_sample():
    Path("slices").mkdir()
    for index in (1, 2, 4):
        Image.fromarray(GREY).save(f"slices/{index}.png")
    assert "not numbered evenly" in unsolved("slices", "--phases", 1, 10)
    assert solved("slices", "--phases", 1, 10, "--dim", 2).shape == (3, 9, 6)


def test_a_stacks_voxel_size_is_used(capsys):
    metadata = {"spacing": 3.0, "unit": "um", "axes": "ZYX"}
    tifffile.imwrite("in.tif", VOLUME, imagej=True, resolution=(2, 4), metadata=metadata)
    solution, said = told(capsys, "in.tif", "--phases", 1, 10, *UNIT_SOURCE)
    np.testing.assert_allclose(solution, expected(VOLUME, (0.018, 0.005 / 4, 0.004)))
    assert "'um'" in said


def test_a_mask_needs_no_other_field():
    holed = np.full((6, 6), 255, np.uint8)
    holed[1, 2] = 0
    Image.fromarray(holed).save("mask.png")
    exact = dcrm.solve(mask=holed[::-1].T > 0, source=1).solution
    np.testing.assert_allclose(solved("mask.png", *UNIT_SOURCE)[0], exact)
    cli("effective", "mask.png", "--axis", "x", "-o", "k.json")
    k = dcrm.effective(coefficient=holed.T > 0, axis=0).effective
    assert json.loads(Path("k.json").read_text())["effective"] == pytest.approx(k, rel=1e-3)


def test_colours_and_compressed_giants_are_refused(monkeypatch):
    monkeypatch.setattr(memory, "available", lambda *_: 3e9)
    Image.new("RGB", (4, 4), (255, 0, 0)).save("red.png")
    assert "the colours #ff0000" in unsolved("red.png", "--materials", "0-255=1")
    for side in (10**5, 10**6):
        data = bytearray(Path("red.png").read_bytes())
        data[16:24] = struct.pack(">II", side, side)
        data[29:33] = struct.pack(">I", zlib.crc32(data[12:29]))
        Path("giant.png").write_bytes(data)
        assert "past the limit" in unsolved("giant.png")
    tile = zlib.compress(bytes(4096**2))
    tifffile.imwrite(
        "giant.tif",
        iter([tile] * 9),
        shape=(9, 4096, 4096),
        dtype="u1",
        tile=(4096, 4096),
        compression="zlib",
    )
    assert "past the limit" in unsolved("giant.tif")


def seen(path, **options):
    return dcrm.read(path, **options)["coefficient"]


@pytest.mark.parametrize(
    ("dtype", "options"),
    [
        ("u1", {"photometric": "miniswhite", "compression": "lzw"}),
        ("u1", {"compression": "zstd"}),
        ("i1", {"compression": "lzw"}),
        ("i2", {"compression": "lzw", "byteorder": ">"}),
        ("f4", {"compression": "lzw", "byteorder": ">"}),
        ("f8", {"compression": "lzw"}),
        ("f4", {"compression": "deflate", "predictor": 3}),
        ("u2", {"compression": "packbits", "tile": (16, 16)}),
    ],
)
def test_compression_never_changes_a_value(dtype, options):
    values = (
        np.random.default_rng(0).uniform(-100 * (dtype[0] != "u"), 100, (6, 5, 8)).astype(dtype)
    )
    tifffile.imwrite("in.tif", values, **options)
    np.testing.assert_array_equal(seen("in.tif"), values)


def test_fax_compression_twelve_bits_and_sixteen_bit_channels():
    for compression in ("raw", "group4", "tiff_lzw"):
        Image.fromarray(ROWS).save("in.tif", compression=compression, tiffinfo={262: 0})
        np.testing.assert_array_equal(seen("in.tif", materials={0: 1, 1: 0}), ROWS[::-1].T)
    deep = np.uint16(ROWS * 3000 + 77)
    tifffile.imwrite("in.tif", deep, bitspersample=12)
    Path("in.png").write_bytes(imagecodecs.png_encode(np.stack([deep] * 3, -1)))
    for name in ("in.tif", "in.png"):
        np.testing.assert_array_equal(seen(name), deep[::-1].T)


def test_overviews_are_left_out_and_a_cut_stack_is_refused():
    with tifffile.TiffWriter("in.tif") as file:
        file.write(GREY, compression="lzw", metadata=None)
        file.write(GREY[::2, ::2], subfiletype=1, compression="lzw", metadata=None)
    np.testing.assert_array_equal(seen("in.tif"), GREY[::-1].T)
    for page in VOLUME:
        tifffile.imwrite("pages.tif", page, append=True, metadata=None)
    with tifffile.TiffFile("pages.tif") as file:
        end = file.pages[4].offset
    Path("pages.tif").write_bytes(Path("pages.tif").read_bytes()[:end])
    assert "truncated" in unsolved("pages.tif", "--phases", 1, 10)


def test_all_axes_get_one_unit_and_a_guess_is_refused():
    sizes = {
        "PhysicalSizeX": 0.05,
        "PhysicalSizeY": 0.05,
        "PhysicalSizeZ": 100,
        "PhysicalSizeZUnit": "nm",
    }
    tifffile.imwrite("ome.tif", VOLUME, ome=True, metadata=sizes | {"axes": "ZYX"})
    imagej = {"imagej": True, "resolution": (20, 20)}
    tifffile.imwrite(
        "ij.tif",
        VOLUME,
        **imagej,
        metadata={"axes": "ZYX", "unit": "micron", "zunit": "nm", "spacing": 100},
    )
    for name in ("ome.tif", "ij.tif"):
        assert dcrm.read(name)["size"] == pytest.approx((6e-4, 2.5e-4, 4e-4))
    tifffile.imwrite("ij.tif", VOLUME, **imagej, metadata={"axes": "ZYX", "unit": "micron"})
    assert "to ImageJ means 1 'micron'" in unsolved("ij.tif")
    assert dcrm.read("ij.tif", spacing=2)["size"] == pytest.approx((12, 10, 16))


def test_a_palette_is_read_one_way_for_the_whole_volume():
    """The first slice uses only the greys."""
    entries = np.uint8([ROWS, 2 * ROWS, ROWS + 1])
    Path("slices").mkdir()
    for index, own in enumerate(entries):
        image = Image.fromarray(own)
        image.putpalette([9, 9, 9, 200, 200, 200, 255, 0, 0])
        image.save(f"slices/{index}.png")
    np.testing.assert_array_equal(seen("slices"), entries)
    by_colour = {"#090909": 1, "#c8c8c8": 2, "red": 3}
    np.testing.assert_array_equal(seen("slices", materials=by_colour), entries + 1)


def test_materials_take_colours_and_thresholds():
    colours = np.uint8([[255, 0, 0], [0, 0, 255]])[1 * ROWS]
    Image.fromarray(colours).save("in.png")
    assert "the colours #0000ff, #ff0000" in unsolved("in.png")
    assert "not cover the colours #0000ff" in unsolved("in.png", "--materials", "red=1")
    exact = expected(ROWS[::-1].T, (1, 5 / 8))
    np.testing.assert_allclose(
        solved("in.png", "--materials", "#ff0000=1,blue=10", *UNIT_SOURCE), exact
    )
    found = dcrm.effective(colours, materials={(255, 0, 0): 1, (0, 0, 255): 10}, axis=0)
    assert found.effective == dcrm.effective(coefficient=1 + 9.0 * ROWS, axis=0).effective
    for values, materials in (
        (np.int16(np.where(ROWS, 900, -1000)), "-32768-0=1,1-32767=10"),
        (np.float32(np.where(ROWS, 0.5, 0.49)), "0-0.5=1,0.5-1=10"),
    ):
        tifffile.imwrite("in.tif", values)
        np.testing.assert_allclose(solved("in.tif", "--materials", materials, *UNIT_SOURCE), exact)


def test_labels_from_python_are_mapped_or_refused_and_the_result_shows_its_grid():
    with pytest.raises(dcrm.InputError, match=r"0, 255.*materials="):
        dcrm.effective(coefficient=VOLUME, axis=0)
    with pytest.raises(dcrm.InputError, match=r"0, 255.*materials="):
        dcrm.solve(coefficient=GREY, cells=["coefficient"], source=1)
    solid = {"physics": "elasticity", "axis": "z"}
    mapped = dcrm.effective(
        VOLUME, materials={0: (1, 0.2), "1..": (9, 0.3)}, spacing=(1, 1, 2), **solid
    )
    fields = {"coefficient": np.where(VOLUME, 9, 1), "poisson_ratio": np.where(VOLUME, 0.3, 0.2)}
    assert mapped.effective == dcrm.effective(**fields, size=(6, 5, 16), **solid).effective
    assert "6 x 5 x 8 cells, of spacing 1 x 1 x 2, along z" in str(mapped)
    assert dcrm.solve(source=np.ones((5, 3)), spacing=0.5).spacing == (0.5, 0.5)
    with pytest.raises(dcrm.InputError, match="not both"):
        dcrm.solve(source=np.ones((5, 3)), spacing=0.5, size=(1, 1))
