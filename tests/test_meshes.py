"""Surface meshes as CAD programs write them, against closed forms and each other."""

import struct
from pathlib import Path

import numpy as np
import pytest
import trimesh
from scipy.spatial.transform import Rotation

import dcrm
from dcrm._files.meshes.parsing import MOST_FACETS
from dcrm._support.placement import Placement
from dcrm.conditions import Fixed

TURN = Rotation.from_rotvec((0.3, -0.7, 0.45)).as_matrix()
UPRIGHT = np.eye(3)
BLOCK = (0, 0, 0), (12, 9, 8)
POCKET = (2, 2, 2), (9, 7, 6)


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def box(low, high, splits=0):
    mesh = trimesh.creation.box(bounds=(low, high))
    for _ in range(splits):
        mesh = mesh.subdivide()
    return np.array(mesh.triangles)


def ball(centre, radius, subdivisions=3):
    return trimesh.creation.icosphere(subdivisions, radius).triangles + centre


def flipped(triangles, which=slice(None)):
    triangles = triangles.copy()
    triangles[which] = triangles[which][:, ::-1]
    return triangles


def binary(triangles, header=b"", count=None):
    records = b"".join(struct.pack("<12fH", 0, 0, 1, *each.ravel(), 0) for each in triangles)
    return (
        header.ljust(80) + struct.pack("<I", len(triangles) if count is None else count) + records
    )


def text(triangles, name="block", number="{:.17g}"):
    lines = [f"solid {name}"]
    for corners in triangles:
        lines += ["  facet normal 0 0 1", "    outer loop"]
        lines += ["      vertex " + " ".join(map(number.format, corner)) for corner in corners]
        lines += ["    endloop", "  endfacet"]
    return "\n".join([*lines, f"endsolid {name}", ""])


def read(content, spacing=1, name="part.stl"):
    """Return the fields of a file, given as bytes, as text or as triangles."""
    content = text(content) if isinstance(content, np.ndarray) else content
    Path(name).write_bytes(content.encode() if isinstance(content, str) else content)
    return dcrm.read(name, spacing=spacing)


def nodes(fields, spacing=1):
    indices = np.moveaxis(np.indices(fields["distance"].shape), 0, -1)
    return indices * spacing + Placement.of(fields["placement"]).origin


def to_box(points, low, high):
    beyond = np.maximum(np.subtract(low, points), points - high)
    return np.linalg.norm(beyond.clip(0), axis=-1) + beyond.max(-1).clip(max=0)


def assert_distance(fields, exact, atol=2e-3, reach=2):
    """It is exact within `reach` of the surface, and further off has the right sign."""
    found, near = fields["distance"], abs(exact) < reach
    np.testing.assert_allclose(found[near], exact[near], atol=atol)
    assert (found * exact > 0)[~near].all()
    assert (abs(found[~near]) >= reach - atol).all()


def assert_is_block(content, turn=UPRIGHT, cavity=None, atol=2e-3, name="part.stl"):
    fields = read(content, name=name)
    points = nodes(fields) @ turn
    exact = to_box(points, *BLOCK)
    assert_distance(
        fields, exact if cavity is None else np.maximum(exact, -to_box(points, *cavity)), atol
    )


def volume(fields):
    """By the solver's own cut cells: all of a unit source leaves through the support."""
    everywhere = Fixed(lambda x, y, z: x == x)
    return -dcrm.solve(**fields, source=1, conditions=[everywhere], tolerance=1e-5).resultants[0]


def two_halves(end, start, splits=(0, 0)):
    return np.r_[box((0, 0, 0), (end, 9, 8), splits[0]), box((start, 0, 0), (12, 9, 8), splits[1])]


EIGHTHS = [box(at * (6, 4.5, 4), (at + 1) * (6, 4.5, 4)) for at in np.argwhere(np.ones((2, 2, 2)))]
UNIONS = {
    "overlapping by much": two_halves(9.3, 2),
    "overlapping by a hair": two_halves(5.003, 5),
    "overlapping, one inside out": flipped(two_halves(8, 3), slice(12)),
    "overlapping, with flipped facets": flipped(two_halves(8, 3), [1, 6, 15]),
    "touching": two_halves(5, 5),
    "touching, meshed differently": two_halves(5, 5, (0, 2)),
    "touching, one inside out": flipped(two_halves(6, 6), slice(12)),
    "touching across a slit of rounding": two_halves(5 - 1e-5, 5 + 1e-5),
    "sharing an end": two_halves(5, 0),
    "eight that touch": np.concatenate(EIGHTHS),
    "eight that touch, with flipped facets": flipped(np.concatenate(EIGHTHS), slice(0, None, 7)),
    "doubled": two_halves(12, 0),
    "doubled inside out": flipped(two_halves(12, 0), slice(12)),
    "doubled, meshed differently": two_halves(12, 0, (0, 1)),
    "doubled with rounding, inside out": np.r_[box(*BLOCK), flipped(box(*BLOCK)) + 1e-5],
    "an insert flush with a face": np.r_[box(*BLOCK), box((3, 3, 4), (6, 6, 8))],
}


@pytest.mark.parametrize("turn", [UPRIGHT, TURN], ids=["upright", "turned"])
@pytest.mark.parametrize("name", UNIONS)
def test_buried_faces_are_no_surface(name, turn):
    assert_is_block(binary(UNIONS[name] @ turn.T), turn)


def test_balls_that_overlap_have_the_distance_of_their_union():
    fields = read(np.r_[ball((-3, 0, 0), 5, 4), ball((3, 0, 0), 5, 4) @ np.diag([1, -1, -1])])
    x, y, z = np.moveaxis(nodes(fields), -1, 0)
    x, r = abs(x), np.hypot(y, z)
    # Inside the cone from a centre to the circle where the balls meet, that circle is nearest.
    in_cone = 4 * x + 3 * r < 12
    exact = np.where(in_cone, -np.hypot(x, r - 4), np.hypot(x - 3, r) - 5)
    assert_distance(fields, exact, atol=0.02)


def test_rods_that_cross_at_any_angle_leave_no_buried_facet():
    """Their long facets are cut into slivers. The block around them is the whole union."""
    turns = Rotation.random(4, rng=1).as_matrix()
    rod = trimesh.creation.cylinder(1.2, 6, sections=40).triangles
    rods = [rod @ turn.T + (6 + 0.1 * k, 4.5, 4) for k, turn in enumerate(turns)]
    assert_is_block(np.vstack([two_halves(6.2, 6.2), *rods]))


def test_a_shell_that_passes_through_itself_is_its_own_union():
    """A square bar is bent into a ring of 400 degrees, so that its ends overlap."""
    bar = np.vstack([box((5, k, 0), (9, k + 1, 4)) for k in range(80)])
    is_inner_wall = (np.ptp(bar[..., 1], axis=1) == 0) & (bar[:, 0, 1] % 80 != 0)
    radius, angle, z = np.moveaxis(bar[~is_inner_wall] * (1, np.radians(5.01), 1), -1, 0)
    fields = read(np.stack([radius * np.cos(angle), radius * np.sin(angle), z], -1))
    x, y, z = np.moveaxis(nodes(fields), -1, 0)
    assert_distance(fields, to_box(np.stack([np.hypot(x, y), z], -1), (5, 0), (9, 4)), atol=0.03)


HOLLOW = np.r_[box(*BLOCK), flipped(box(*POCKET))]
HOLLOWS = {
    "as it should be": HOLLOW,
    "inside out": flipped(HOLLOW),
    "the cavity facing outwards": flipped(HOLLOW, slice(12, None)),
    "the body facing inwards": flipped(HOLLOW, slice(12)),
    "flipped facets": flipped(HOLLOW, [0, 5, 12, 13, 20]),
    "doubled": np.r_[HOLLOW, HOLLOW + 1e-5],
    "overlapped by another body": np.r_[
        box((0, 0, 0), (11, 9, 8)), box(*POCKET), flipped(box((10, 0, 0), (12, 9, 8)))
    ],
    "two cavities that overlap": np.r_[
        box(*BLOCK), flipped(np.r_[box((2, 2, 2), (7, 7, 6)), box((4, 2, 2), (9, 7, 6))])
    ],
    "a cavity that spans two bodies": np.r_[two_halves(7, 4), flipped(box(*POCKET))],
    "six plates": np.concatenate(
        [
            box(np.where(axis, start, BLOCK[0]), np.where(axis, end, BLOCK[1]))
            for axis in np.eye(3, dtype=bool)
            for start, end in ((BLOCK[0], POCKET[0]), (POCKET[1], BLOCK[1]))
        ]
    ),
}


@pytest.mark.parametrize("turn", [UPRIGHT, TURN], ids=["upright", "turned"])
@pytest.mark.parametrize("name", HOLLOWS)
def test_a_cavity_stays_empty(name, turn):
    assert_is_block(HOLLOWS[name] @ turn.T, turn, POCKET)


@pytest.mark.parametrize("inside_out", [(), (0,), (1,), (2,), (1, 3), (0, 1, 2, 3)])
def test_nested_shells_alternate_whichever_way_they_face(inside_out):
    radii = 9, 7, 4.5, 2
    shells = [ball((0, 0, 0), radius) for radius in radii]
    fields = read(
        binary(np.vstack([flipped(s) if k in inside_out else s for k, s in enumerate(shells)]))
    )
    r = np.linalg.norm(nodes(fields), axis=-1)
    exact = np.minimum(np.maximum(r - 9, 7 - r), np.maximum(r - 4.5, 2 - r))
    assert_distance(fields, exact, atol=0.05, reach=1.5)


@pytest.mark.parametrize("ends", [(1, 11), (-2, 14)], ids=["in the walls", "through the walls"])
def test_a_strut_across_a_cavity_is_solid(ends):
    strut = (ends[0], 3.5, 3), (ends[1], 5.5, 5)
    fields = read(np.r_[HOLLOW, box(*strut)])
    points = nodes(fields)
    level = np.maximum(to_box(points, *BLOCK), -to_box(points, *POCKET))
    level = np.minimum(level, to_box(points, *strut))
    assert (fields["distance"] * level > 0)[level != 0].all()


@pytest.mark.filterwarnings("ignore::dcrm.AccuracyWarning")
@pytest.mark.parametrize("side", [1, 0.3])
def test_walls_of_one_cell_are_kept(side):
    tray = [box((0, 0, 0), (12, 8, 1)), box((0, 0, 0), (1, 8, 6)), box((6, 0, 1), (7, 8, 6))]
    fields = read(binary((np.vstack(tray) + 20) * side), side)
    assert volume(fields) == pytest.approx((96 + 2 * 40) * side**3, rel=1e-4)


def test_a_slot_of_one_cell_stays_open_unless_it_borders_a_wall_of_one_cell():
    base, left = box((0, 0, 0), (9, 5, 3)), box((0, 0, 0), (4, 5, 7))
    fields = read(np.r_[base, left, box((5, 0, 0), (9, 5, 7))])
    assert (fields["distance"][5:7, :, 4:] >= 0).all()
    with pytest.raises(dcrm.InputError, match=r"Near \(4\.49.*wall of one cell borders a gap"):
        read(np.r_[base, left, box((5, 0, 0), (6, 5, 7))])


@pytest.mark.parametrize(
    ("unit", "shift"), [(1e-9, 0), (1e6, 0), (1, (-4.3e5, 9.1e6, 1200)), (0.01, (3e5, 6e6, 0))]
)
def test_no_result_depends_on_units_or_position(unit, shift):
    part = np.r_[HOLLOW, box((8.5, 1, 1), (15, 4, 3.3))] @ TURN.T
    moved = read(part * unit + shift, unit)["distance"] / unit
    expected = read(part)["distance"]
    np.testing.assert_allclose(moved.clip(-2, 2), expected.clip(-2, 2), atol=1e-5)


def test_cells_may_have_unequal_sides():
    spacing = 0.5, 1, 0.25
    fields = read(HOLLOW @ TURN.T, spacing)
    points = nodes(fields, spacing) @ TURN
    assert_distance(fields, np.maximum(to_box(points, *BLOCK), -to_box(points, *POCKET)))


def test_far_from_the_surface_the_distance_is_roughly_right():
    fields = read(binary(ball((0, 0, 0), 25)))
    exact = np.linalg.norm(nodes(fields), axis=-1) - 25
    np.testing.assert_allclose(fields["distance"], exact, atol=0.15, rtol=0.25)


@pytest.mark.parametrize("suffix", ["stl", "ply"])
def test_float32_far_from_the_origin_is_refused(suffix):
    mesh = trimesh.creation.box(bounds=BLOCK).apply_translation((3e5, 4e6, 0))
    with pytest.raises(dcrm.InputError, match=r"float32.*rounding is 0\.25.*Move the part"):
        read(mesh.export(file_type=suffix), name=f"part.{suffix}")


def with_faces_meshed_apart():
    """Each face has its own fineness, so that all edges have T-junctions."""
    faces = []
    for k, (axis, end) in enumerate(np.ndindex(3, 2)):
        whole = box(*BLOCK, splits=k % 4)
        faces.append(whole[(whole[..., axis] == BLOCK[end][axis]).all(1)])
    return np.vstack(faces)


def with_noise(triangles, size):
    return triangles + np.random.default_rng(0).uniform(-size, size, triangles.shape)


FINE = box(*BLOCK, splits=1)
A, B, C = FINE[0]
FLAWS = {
    "every corner rounded on its own": with_noise(FINE, 1e-4),
    "rounded and touching": with_noise(two_halves(5, 5), 1e-5),
    "T-junctions": with_faces_meshed_apart(),
    "T-junctions, rounded and flipped": flipped(
        with_noise(with_faces_meshed_apart(), 1e-5), [0, 1]
    ),
    "doubled facets": np.r_[FINE, FINE[:3], flipped(FINE[5:9])],
    "a doubled facet, rounded": np.r_[FINE, with_noise(FINE[:1], 1e-5)],
    "a face meshed twice": np.r_[box(*BLOCK), FINE[(FINE[..., 0] == 0).all(1)]],
    "degenerate facets": np.r_[
        FINE,
        [[A, A, B], [A, (A + B) / 2, B], [(90, 0, 0)] * 3, [(-7, 0, 0), (-8, 1, 1), (-9, 2, 2)]],
    ],
    "a needle in a T-junction": np.r_[
        FINE[1:], [[A, (A + B) / 2, C], [(A + B) / 2, B, C], [A, B, (A + B) / 2]]
    ],
}


@pytest.mark.parametrize("turn", [UPRIGHT, TURN], ids=["upright", "turned"])
@pytest.mark.parametrize("name", FLAWS)
def test_flaws_that_leave_no_hole_change_nothing(name, turn):
    assert_is_block(binary(FLAWS[name] @ turn.T), turn)


def test_patches_that_follow_a_curve_with_different_chords_are_joined():
    side, caps = (trimesh.creation.cylinder(6, 5, sections=n) for n in (64, 45))
    is_cap = [abs(mesh.face_normals[:, 2]) > 0.5 for mesh in (side, caps)]
    fields = read(
        text(side.triangles[~is_cap[0]], "side") + text(caps.triangles[is_cap[1]], "caps")
    )
    x, y, z = np.moveaxis(nodes(fields), -1, 0)
    exact = to_box(np.stack([np.hypot(x, y), z], -1), (-6, -2.5), (6, 2.5))
    assert_distance(fields, exact, atol=0.03)


def test_a_hole_is_refused_only_where_it_matters_at_the_spacing():
    a, b, c = corners = FINE[0]
    p, q, r = corners.mean(0) + 0.01 * (corners - corners.mean(0))
    pierced = np.r_[FINE[1:], [[a, b, q], [a, q, p], [b, c, r], [b, r, q], [c, a, p], [c, p, r]]]
    assert_is_block(pierced)
    with pytest.raises(dcrm.InputError, match="not closed: 3 edges border a hole"):
        read(pierced, 0.1)


def test_a_large_hole_with_a_finely_meshed_rim_is_refused():
    tube = trimesh.creation.cylinder(3, 5, sections=500)
    with pytest.raises(dcrm.InputError, match=r"not closed.*, 7000002\.5\)"):
        read(tube.triangles[tube.face_normals[:, 2] < 0.5] + (0, 0, 7e6))


def test_a_sheet_is_not_dropped():
    sheet = np.array([(15, 0, 0), (20, 0, 0), (20, 5, 0), (15, 5, 0)])
    front, back = sheet[[(0, 1, 2), (0, 2, 3)]], sheet[[(1, 0, 3), (1, 3, 2)]]
    with pytest.raises(dcrm.InputError, match="not closed"):
        read(np.r_[FINE, front])
    with pytest.raises(dcrm.InputError, match="enclose no volume"):
        read(np.r_[FINE, front, back])
    with pytest.raises(dcrm.InputError, match="enclose no volume"):
        read(np.r_[FINE, box((15, 0, 0), (20, 5, 1e-4))])


TEXT = text(FINE)
SPELLINGS = {
    "upper case": TEXT.upper(),
    "CRLF": TEXT.replace("\n", "\r\n"),
    "CR": TEXT.replace("\n", "\r"),
    "tabs and blank lines": TEXT.replace(" ", "\t").replace("\n", " \n\n"),
    "BOM": TEXT.encode("utf-8-sig"),
    "UTF-16": TEXT.encode("utf-16"),
    "no name": text(FINE, ""),
    "no endsolid": TEXT.rpartition("endsolid")[0],
    "end solid": TEXT.replace("endsolid block", "end solid"),
    "exponents": text(FINE, number="{:+.6E}"),
    "Fortran's exponents": text(FINE, number="{:.6E}").replace("E+", "D+"),
    "decimal commas": text(FINE, number="{:.3f}").replace(".", ","),
    "normals that are NaN": TEXT.replace("normal 0 0 1", "normal -1.#IND00 nan nan"),
    "a name in Latin-1": text(FINE, "Gehäuse Ø12").encode("latin-1"),
    "a name in UTF-8": text(FINE, "İ支架"),
    "keywords in the name": text(FINE, "vertex normal facet endsolid solid"),
    "padded text": TEXT + "\0" * 99 + "\x1a",
    "patches": text(FINE[:7], "inlet") + text(FINE[:0], "empty") + text(FINE[7:], "inlet"),
    "a binary header that starts with solid": binary(FINE, b"solid block\nfacet normal"),
    "a count of zero": binary(FINE, b"solid", count=0),
    "a count that is too low": binary(FINE, count=20),
    "trailing zeros": binary(FINE) + bytes(512),
    "trailing text": binary(FINE) + b"endsolid, written by an exporter that signs its files\n" * 3,
    "trailing ones": binary(FINE) + b"\xff" * 120,
}


@pytest.mark.parametrize("name", SPELLINGS)
def test_each_spelling_of_stl_is_read(name):
    assert_is_block(SPELLINGS[name])


SECOND = text(box((20, 0, 0), (25, 5, 5)), "second")
DAMAGED = {
    "binary, cut short": (binary(FINE)[:-70], "truncated.*48 facets.*after 46"),
    "binary with solid, cut short": (binary(FINE, b"solid a")[:-50], "truncated"),
    "binary, cut in its header": (bytes(40), "truncated"),
    "text, cut in a number": (TEXT + SECOND[: SECOND.rindex("vertex") + 8], "truncated.*59 facets"),
    "text, cut after a solid's name": (TEXT + "solid second\n", "truncated"),
    "text, cut between facets": (TEXT + SECOND[: SECOND.rindex("facet n")], r"hole, as at \(2"),
    "a vertex missing": (TEXT.replace("vertex", "", 1), "must have three"),
    "empty": (b"", "no facets|empty"),
    "no facets": (binary(FINE[:0]), "no facets"),
    "NaN": (binary(np.r_[FINE, FINE[:1] * np.nan]), "Facet 49 .* not finite"),
    "infinity": (text(np.r_[FINE[:1] + np.inf, FINE]), "Facet 1 .* not finite"),
}


@pytest.mark.parametrize("name", DAMAGED)
def test_a_damaged_stl_is_refused_with_its_cause(name):
    content, cause = DAMAGED[name]
    with pytest.raises(dcrm.InputError, match=cause):
        read(content)


def test_too_many_facets_are_refused_before_they_are_read():
    with Path("huge.stl").open("wb") as file:
        file.write(binary(FINE, count=MOST_FACETS + 1))
        file.truncate(84 + 50 * (MOST_FACETS + 1))  # sparse, so that it takes no room
    with pytest.raises(dcrm.InputError, match="past the limit of 10,000,000"):
        dcrm.read("huge.stl", spacing=1)


@pytest.mark.parametrize(
    ("suffix", "options"), [("obj", {}), ("ply", {}), ("ply", {"encoding": "ascii"})]
)
def test_obj_and_ply_are_read_and_refused_if_cut_short(suffix, options):
    mesh = trimesh.Trimesh(**trimesh.triangles.to_kwargs(HOLLOW @ TURN.T))
    content = mesh.export(file_type=suffix, **options)
    assert_is_block(content, TURN, POCKET, name=f"part.{suffix}")
    with pytest.raises(dcrm.InputError, match=r"truncated|cut short"):
        read(content[:-40], name=f"part.{suffix}")


def prism(outline, low, high, corner="{}"):
    """Return an OBJ object whose faces are polygons, with indices that count back from its end."""
    n = len(outline)
    faces = [range(n)[::-1], range(n, 2 * n)]
    faces += [(k, (k + 1) % n, (k + 1) % n + n, k + n) for k in range(n)]
    lines = [f"v {x} {y} {z}" for z in (low, high) for x, y in outline]
    lines += ["f " + " ".join(corner.format(k - 2 * n) for k in face) for face in faces]
    return "\n".join(lines) + "\n"


def test_an_obj_of_several_objects_opens_no_other_file(monkeypatch):
    outline = (0, 0), (12, 0), (12, 9), (0, 9)
    Path("paint.mtl").write_text("newmtl red\nmap_Kd red.png\n")
    content = "mtllib paint.mtl\nvt 0 0\nvn 0 0 1\n"
    content += "o lower\nusemtl red\n" + prism(outline, 0, 3, "{}/1/1")
    content += "o upper\nusemtl blue\n" + prism(outline, 3, 8, "{}//1")
    opened, real = [], open
    for name in ("builtins.open", "io.open"):
        monkeypatch.setattr(name, lambda file, *a, **k: opened.append(file) or real(file, *a, **k))
    assert_is_block(content, name="part.obj")
    assert {Path(str(file)).suffix for file in opened} & {".obj", ".mtl", ".png"} == {".obj"}


def test_an_obj_may_have_faces_that_are_not_convex():
    outline = (12, 0), (12, 3), (4, 3), (4, 9), (0, 9), (0, 0)
    legs = np.r_[box((0, 0, 0), (12, 3, 5)), box((0, 0, 0), (4, 9, 5))]
    assert_distance(read(prism(outline, 0, 5), name="part.obj"), read(legs)["distance"])


@pytest.mark.parametrize("name", ["30.obj", "101.obj"])
def test_a_real_bracket_has_the_volume_of_its_mesh(shared, name):
    path = shared / "simjeb" / name
    distance = dcrm.read(path, spacing=1)["distance"]
    expected = trimesh.load_mesh(path, skip_materials=True).volume
    assert np.clip(0.5 - distance, 0, 1).sum() == pytest.approx(expected, rel=0.005)
