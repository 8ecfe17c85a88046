"""The order of a folder's slices, and the refusal of a missing, repeated or stray one."""

from pathlib import Path

import numpy as np
import pytest
from PIL import Image

import dcrm

pytestmark = pytest.mark.usefixtures("in_a_folder_with_spaces")
SCHEMES = {
    "unpadded": lambda k: f"{k + 8}.png",
    "hyphen": lambda k: f"bone-{k:04d}.png",
    "a number after": lambda k: f"s3_z{k}_ch01.png",
    "steps of two": lambda k: f"cut{2 * k + 1}.bmp",
    "one counts down": lambda k: f"n{k}_left{20 - k}.png",
    "negative": lambda k: f"z{k - 3}.png",
    "decimal": lambda k: f"z_{0.25 * k:g}mm.png",
    "dots": lambda k: f"scan.2.{k + 7}.png",
    "time first": lambda k: f"20250301_{(1158, 1159, 1201, 1202, 1205, 1209, 1210)[k]}_{k}.png",
}


def save(names):
    """Fill each slice with its place in the list."""
    Path("scan").mkdir(exist_ok=True)
    for place, name in enumerate(names):
        Image.fromarray(np.full((4, 5), place, np.uint8)).save(f"scan/{name}")


def order(**options):
    return dcrm.read("scan", **options)["coefficient"][:, 0, 0].tolist()


@pytest.mark.parametrize("scheme", SCHEMES)
def test_slices_are_stacked_by_number_and_a_gap_is_named(scheme):
    names = [*map(SCHEMES[scheme], range(7))]
    save(names)
    assert order() == [*range(7)]
    Path("scan", names[2]).unlink()
    with pytest.raises(dcrm.InputError, match=f"missing between '{names[1]}' and '{names[3]}'"):
        order()
    assert sorted(order(ignore=["numbering"])) == [0, 1, 3, 4, 5, 6]


@pytest.mark.parametrize(
    ("extra", "cause"),
    [
        ("a1_03.png", "repeated"),
        ("a1_3.bmp", "repeated"),
        ("a1_3 copy.png", "stray"),
        ("a1_3 (1).png", "stray"),
        ("preview.png", "stray"),
        ("a1_99.png", "stray"),
        ("a2_6.png", "stray"),
    ],
)
def test_an_extra_picture_is_refused_by_name_until_it_is_ignored(extra, cause):
    save([*(f"a1_{k}.png" for k in range(6)), extra])
    with pytest.raises(dcrm.InputError, match=cause) as refusal:
        order()
    assert repr(extra) in str(refusal.value)
    assert order(ignore=[extra]) == [*range(6)]


@pytest.mark.parametrize(
    ("names", "cause"),
    [
        (["a.png", "b.png", "c.png"], "order is unknown"),
        ([f"{k}_of_4.png" for k in (1, 2, 3)], "is one of 4"),
        ([f"z{k}_c{c}.png" for k in (0, 1, 2) for c in (0, 1)], "repeated"),
    ],
)
def test_names_that_make_no_whole_volume_are_refused(names, cause):
    save(names)
    with pytest.raises(dcrm.InputError, match=cause):
        order()
    assert order(ignore=["numbering"]) == [*range(len(names))]
