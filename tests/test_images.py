"""Pictures, stacks, folders of slices and raw volumes."""

import json
import struct
import zlib
from pathlib import Path

import numpy as np
import pytest
import tifffile
from helpers import cli, solved, told, unsolved
from matplotlib import image as pictures
from PIL import Image

import dcrm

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


def test_a_missing_slice_is_pointed_out(capsys):
    Path("slices").mkdir()
    for index in (1, 2, 4):
        Image.fromarray(GREY).save(f"slices/{index}.png")
    assert "not numbered evenly" in told(capsys, "slices", "--phases", 1, 10)[1]
    assert solved("slices", "--phases", 1, 10, "--dim", 2).shape == (3, 9, 6)


def test_a_stacks_voxel_size_is_used(capsys):
    metadata = {"spacing": 3.0, "unit": "um", "axes": "ZYX"}
    tifffile.imwrite("in.tif", VOLUME, imagej=True, resolution=(2, 4), metadata=metadata)
    solution, said = told(capsys, "in.tif", "--phases", 1, 10, *UNIT_SOURCE)
    np.testing.assert_allclose(solution, expected(VOLUME, (18, 5 / 4, 4)))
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


def test_colours_and_compressed_giants_are_refused():
    Image.new("RGB", (4, 4), (255, 0, 0)).save("red.png")
    assert "colours, such as (255, 0, 0)" in unsolved("red.png", "--materials", "0-255=1")
    for side in (5000, 10**5):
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
