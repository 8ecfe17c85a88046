"""Selecting faces, moments, and the balance of loads, against closed forms and invariances."""

import numpy as np
import pytest
import torch
from scipy.spatial.transform import Rotation

import dcrm
from dcrm._files.conditions import read_conditions
from dcrm._grid.parts import portions
from dcrm.conditions import Film, Fixed, Load
from dcrm.physics import Elasticity

pytestmark = [
    pytest.mark.filterwarnings("ignore:The surface's highest"),
    pytest.mark.filterwarnings("ignore:.*free to shift"),
]


class Placed:
    """A shape's own coordinates on a grid of unit cells, shifted and perhaps turned at random."""

    def __init__(self, shape, seed, turned=True):
        rng, dim = np.random.default_rng(seed), len(shape)
        angles = rng.uniform(-3, 3, 3) * [dim == 3, dim == 3, 1] * turned
        self.axes = Rotation.from_rotvec(angles).as_matrix()[:dim, :dim]
        self.centre = np.divide(shape, 2) - rng.random(dim)
        self.own = np.moveaxis(
            (np.moveaxis(np.indices(shape), 0, -1) - self.centre) @ self.axes, -1, 0
        )

    def face(self, *points):
        return {"face": np.array(points) @ self.axes.T + self.centre}


def block(own, halves, radius=0.0):
    """The distance from a box, whose edges may be rounded."""
    beyond = np.stack([abs(x) - half + radius for x, half in zip(own, halves, strict=True)])
    return np.linalg.norm(beyond.clip(0), axis=0) + beyond.max(0).clip(max=0) - radius


def areas(*wheres, **part):
    """Of each selection."""
    dim = part["distance" if "distance" in part else "mask"].ndim
    films = [Film(where, 1.0) for where in wheres]
    return dcrm.solve(**part, spacing=1, dim=dim, conditions=films, tolerance=0.1).areas


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("count", [3, 4, 6, 8])
def test_each_side_of_a_polygon_is_one_face_of_its_true_length(count, seed):
    at, angles = Placed((50, 50), seed, seed), 2 * np.pi * np.arange(count) / count
    normals = np.c_[np.cos(angles), np.sin(angles)]
    distance = np.tensordot(normals, at.own, 1).max(0) - 11.3
    found = areas(*(at.face(11.3 * normal) for normal in normals), distance=distance)
    np.testing.assert_allclose(found, 2 * 11.3 * np.tan(np.pi / count), rtol=0.03)


@pytest.mark.parametrize("seed", range(3))
def test_a_bore_of_twelve_segments_is_one_face(seed):
    at, angles = Placed((24, 24), seed), np.pi * np.arange(12) / 6
    distance = 7.3 - np.tensordot(np.c_[np.cos(angles), np.sin(angles)], at.own, 1).max(0)
    found = areas(at.face((7.3, 0)), distance=distance)
    assert found == pytest.approx([24 * 7.3 * np.tan(np.pi / 12)], rel=0.01)


@pytest.mark.parametrize("seed", range(3))
def test_the_faces_of_a_bush_have_their_true_areas(seed):
    at = Placed((28, 28, 28), seed, seed)
    r = np.hypot(*at.own[:2])
    distance = np.max([3.6 - r, r - 10.4, abs(at.own[2]) - 5.3], 0)
    faces = [at.face((3.6, 0, 1)), at.face((0, 10.4, 0)), at.face((7, 0, 5.3), (0, 7, -5.3))]
    expected = 2 * np.pi * np.array([3.6 * 10.6, 10.4 * 10.6, 10.4**2 - 3.6**2])
    np.testing.assert_allclose(areas(*faces, distance=distance), expected, rtol=0.03)


@pytest.mark.parametrize("seed", range(3))
def test_a_face_runs_on_round_a_fillet_but_a_side_does_not(seed):
    at = Placed((32, 32), seed, seed)
    found = areas(at.face((10.2, 0)), distance=block(at.own, (10.2, 8.4), 3.0))
    assert found == pytest.approx([4 * (10.2 + 8.4 - 6) + 6 * np.pi], rel=0.01)
    if not seed:
        assert areas("right", distance=block(at.own, (10.2, 8.4), 3.0)) == pytest.approx(
            [10.8], abs=1.5
        )


@pytest.mark.parametrize("seed", range(3))
def test_a_side_between_planes_of_nodes_passes_the_patch_test(seed):
    at = Placed((24, 12), seed, turned=False)
    ends = [Load("left", pressure=-2), Load("right", per_area=(2, 0))]
    result = dcrm.solve(
        physics="elasticity", distance=block(at.own, (9.3, 3.4)), spacing=1, conditions=ends
    )
    np.testing.assert_allclose(result.areas, 6.8, rtol=2e-3)
    assert result.energy == pytest.approx(-2 * 18.6 * 6.8, rel=0.01)


@pytest.mark.parametrize("end", [10.15, 10.6])
def test_a_side_in_the_grids_last_cell_is_taken_whole(end):
    x, y, z = np.indices((12, 16, 16))
    distance = np.maximum(np.hypot(y - 7.4, z - 7.8) - 6.1, x - end)
    assert areas("right", distance=distance) == pytest.approx([np.pi * 6.1**2], rel=0.03)


def test_the_rim_of_a_thin_plate_is_a_face():
    at = Placed((22, 20, 8), 0, turned=False)
    found = areas("right", at.face((0, 7.2, 0)), distance=block(at.own, (8.3, 7.2, 1.3)))
    np.testing.assert_allclose(found, [14.4 * 2.6, 16.6 * 2.6], rtol=0.08)


@pytest.mark.parametrize("radius", [3.2, 4.5, 5.9, 7.3])
def test_the_staircase_of_a_masks_bore_is_one_face(radius):
    x, y, _ = np.indices((20, 20, 3)) - 9.5
    mask = np.hypot(x, y) > radius
    bore, top = {"face": (10 + radius, 10, 1.5)}, {"face": (1, 1, 3)}
    width = np.count_nonzero(~mask.all((0, 2)))
    assert areas(bore, top, mask=mask) == pytest.approx([4 * width * 3, mask[..., 0].sum()])


@pytest.mark.parametrize("dim", [2, 3])
def test_a_face_runs_on_across_a_periodic_seam(dim):
    x, y = np.indices((20, 21, 4)[:dim])[:2]
    part = {"distance": 5.3 - np.hypot((x + 8.3) % 20 - 10, y - 10)}
    found = areas({"face": (7, 10, 1)[:dim]}, **part, periodic=(True, False, True)[:dim])
    assert found == pytest.approx([2 * np.pi * 5.3 * 4 ** (dim - 2)], rel=0.01)


def test_a_region_that_takes_a_small_fillet_whole_has_its_area():
    distance = block(Placed((14, 14), 3).own, (3.6, 3.3), 1.5)
    found = areas(lambda x, y: x > -1, distance=distance)
    assert found == pytest.approx([4 * (6.9 - 3) + 3 * np.pi], rel=0.03)


def test_a_region_leaves_out_what_it_grazes_and_keeps_what_it_means():
    wheres = {
        (lambda x, y, z: x > 11.4): 48,  # the end, without a band round the sides
        (lambda x, y, z: x > 9): 48 + 3 * 28,  # but a wider band was meant
        (lambda x, y, z: (z > 5.5) & (abs(x - 5) < 0.5)): 8,  # a strip, without its ends
        (lambda x, y, z: (z > 5.99) & (x > 11)): 8,  # a strip along an edge
        (lambda x, y, z: (z > 5) & (x > 11) & (abs(y - 4) < 2)): 8,  # and one across it
        (lambda x, y, z: (x > 11.4) | ((z > 5.9) & (abs(x - 3.5) < 0.5))): 48 + 8,
    }
    assert areas(*wheres, mask=np.ones((12, 8, 6))) == pytest.approx([*wheres.values()])


@pytest.mark.parametrize("seed", range(2))
def test_a_range_round_a_bore_takes_the_same_as_its_face(seed):
    at = Placed((22, 22, 12), seed, turned=False)
    distance = np.maximum(block(at.own, (9.2, 9.2, 3.7)), 4.3 - np.hypot(*at.own[:2]))
    region = {"centre": (*at.centre[:2], None), "radius": (0, 4.9)}
    found = areas(region, at.face((4.3, 0, 0)), distance=distance)
    assert found[0] == pytest.approx(found[1], rel=1e-3)
    assert found[0] == pytest.approx(2 * np.pi * 4.3 * 7.4, rel=0.02)


def test_a_support_may_overlap_a_load_only_along_their_border():
    def solve(start):
        both = [Fixed({"x": (0, 4)}), Load({"x": (start, 12)}, per_area=1)]
        return dcrm.solve(mask=np.ones((12, 4)), spacing=1, conditions=both)

    np.testing.assert_allclose(solve(3).solution, solve(4).solution, atol=1e-9)
    with pytest.raises(dcrm.InputError, match="conflict"):
        solve(1)


def test_sides_on_the_grids_edge_need_no_faces(monkeypatch):
    monkeypatch.setattr(portions, "faces_of", None)
    assert areas("left", distance=3 - np.hypot(*np.indices((12, 12)) - 5.2)) == pytest.approx([11])


@pytest.mark.parametrize(
    ("where", "message"),
    [
        ({"face": (30, 2)}, r"\(30, 2\) is 22 from the part, whose nearest place is \(8, 2\)"),
        ({"face": (8, 4)}, "as near one face as another"),
        ({"face": (1, 2, 3)}, "a point of 2 finite coordinates"),
        ({"face": []}, "a point of 2 finite coordinates"),
        ({"face": (0, np.nan)}, "a point of 2 finite coordinates"),
        ({"face": (0, 2), "x": (0, 1)}, "either a face or ranges"),
    ],
)
def test_a_bad_face_is_refused(where, message):
    with pytest.raises(dcrm.InputError, match=message):
        areas(where, mask=np.ones((8, 4)))


@pytest.mark.parametrize(("axis", "sign"), [(0, 1), (1, -1), (2, 1)])
def test_a_shaft_twists_as_coulombs(axis, sign):
    at = Placed(np.roll((24, 16, 16), axis), axis, turned=False)
    along, first, second = np.roll(at.own, -axis, 0)
    distance, unit = np.maximum(np.hypot(first, second) - 6.2, abs(along) - 10.3), np.eye(3)[axis]
    ends = [Fixed(at.face(-sign * 10.3 * unit)), Load(at.face(sign * 10.3 * unit), moment=unit)]
    result = dcrm.solve(
        physics="elasticity", distance=distance, spacing=1, dim=3, conditions=ends, tolerance=1e-4
    )
    assert -2 * result.energy == pytest.approx(20.6 * 2.6 / (np.pi * 6.2**4 / 2), rel=0.02)


def test_a_moment_bends_a_beam_into_an_arc():
    ends = [Fixed("left"), Load("right", moment=0.3)]
    law, beam = Elasticity(poisson_ratio=0, element="enhanced"), {"mask": np.ones((12, 4))}
    result = dcrm.solve(physics=law, **beam, spacing=0.5, conditions=ends)
    assert result.solution[1, -1, 2] == pytest.approx(0.3 * 6**2 / 2 / (2**3 / 12), rel=1e-6)
    path = dcrm.solve(physics=law, **beam, spacing=0.5, conditions=ends, load_path=[0.25, -1])
    np.testing.assert_allclose(path.trajectory[0], result.solution / 4, atol=1e-6)


@pytest.mark.parametrize("dim", [2, 3])
def test_the_supports_react_to_just_the_force_and_moment_given(dim):
    rng, x = np.random.default_rng(dim), np.indices((13, 11, 6)[:dim])
    force, about, moment = (rng.normal(size=n) for n in (dim, dim, 2 * dim - 3))
    pin = Load({"face": (10.4, 5.3, 2)[:dim]}, total=force, moment=moment, about=about)
    part = {"distance": 3.2 - np.hypot(x[0] - 7.2, x[1] - 5.3), "spacing": 1, "dim": dim}
    result = dcrm.solve(physics="elasticity", **part, conditions=[Fixed("left"), pin])
    reactions, arms = result.reaction.reshape(dim, -1), x.reshape(dim, -1).T - about
    second = reactions @ arms
    turning = (second - second.T)[[2, 0, 1], [1, 2, 0]] if dim == 3 else second[1, 0] - second[0, 1]
    np.testing.assert_allclose(reactions.sum(1), -force, rtol=1e-5)
    np.testing.assert_allclose(turning, -moment, rtol=1e-5)


def test_gradients_in_a_moment_its_point_and_the_shape_equal_differences():
    x, y = torch.from_numpy(np.indices((14, 10))).double()

    def energy(moment, height, length):
        distance = torch.maximum(x - length, abs(y - 4.4) - 3.2)
        end = Load({"face": (11.5, 4)}, total=(1, 0), moment=moment, about=(0, height))
        solver = dcrm.Solver(Elasticity(element="multilinear"))
        return solver(distance=distance, spacing=1, conditions=[Fixed("left"), end]).energy

    at = torch.tensor([0.0, 6.0, 11.55], dtype=torch.float64, requires_grad=True)
    energy(*at).backward()
    steps = 1e-5 * torch.eye(3).double()
    slopes = [float(energy(*(at.detach() + h)) - energy(*(at.detach() - h))) / 2e-5 for h in steps]
    assert at.grad.tolist() == pytest.approx(slopes, rel=0.01)


@pytest.mark.parametrize(
    ("physics", "options", "message"),
    [
        ("poisson", {"moment": 1}, "needs a solid"),
        ("elasticity", {"moment": (0, 0, 1)}, "moment must be one finite number"),
        ("elasticity", {"moment": 1, "about": (1, 2, 3)}, "about must be 2 finite numbers"),
        ("elasticity", {"moment": lambda x, y: x}, "cannot vary"),
        ("elasticity", {"moment": 1, "pressure": 1}, "Give just one"),
        ("elasticity", {"pressure": 1, "about": (0, 0)}, "goes with total or moment"),
    ],
)
def test_a_bad_moment_is_refused(physics, options, message):
    with pytest.raises(dcrm.InputError, match=message):
        dcrm.solve(
            physics=physics,
            mask=np.ones((4, 4)),
            conditions=[Fixed("left"), Load("top", **options)],
        )


def test_a_conditions_file_gives_faces_and_moments(tmp_path):
    (path := tmp_path / "loads.yaml").write_text(
        "- fixed: {face: [[0, 1, 2], [3, 4, 5]]}\n"
        "- load: {face: [6, 7, 8]}\n  moment: [0, 0, 5e3]\n  about: [1, 1, 1]\n"
    )
    assert read_conditions(path) == [
        Fixed({"face": [[0, 1, 2], [3, 4, 5]]}),
        Load({"face": [6, 7, 8]}, moment=[0, 0, 5000], about=[1, 1, 1]),
    ]


def free_bar(cut):
    """A bar that is 6.4 or 6 wide, and its ends."""
    if not cut:
        return {"mask": np.ones((10, 6)), "spacing": 1}, "left", "right"
    at = Placed((26, 26), 5)
    ends = at.face((-9.2, 0)), at.face((9.2, 0))
    return {"distance": block(at.own, (9.2, 3.2)), "spacing": 1}, *ends


@pytest.mark.parametrize("cut", [False, True])
@pytest.mark.parametrize(
    ("physics", "option", "first", "second", "message"),
    [
        ("poisson", "total", 3, -3, r"a flow of -0\.03 inwards"),
        ("poisson", "per_area", 3, -3, r"a flow of -0\.1[89]"),
        ("elasticity", "pressure", 3, 3, r"a force of -?0\.\d+ along"),
        ("elasticity", "moment", 3, -3, r"a force of \(0, 0\) and a moment of -0\.03 about"),
    ],
)
def test_loads_must_balance_to_better_than_one_percent(
    physics, option, first, second, message, cut
):
    part, left, right = free_bar(cut)

    def solve(factor):
        ends = [Load(left, **{option: first}), Load(right, **{option: factor * second})]
        return dcrm.solve(physics=physics, **part, conditions=ends)

    assert solve(1).energy < 0
    with pytest.raises(dcrm.InputError, match=f"do not balance.*{message}"):
        solve(1.01)


def test_a_uniform_source_or_flux_must_balance_too():
    with pytest.raises(dcrm.InputError, match=r"a flow of 0\.01 "):
        dcrm.solve(source=np.ones((7, 7)), conditions=[Load("top", total=-0.99)])
    types, flux = np.zeros((2, 9, 5))
    types[[0, -1]], flux[0], flux[-1] = 2, 1, -1.01
    with pytest.raises(dcrm.InputError, match=r"integrate to -0\.01\b"):
        dcrm.solve(boundary_type=types, boundary=flux)


@pytest.mark.parametrize("seed", range(3))
def test_loads_that_balance_but_for_the_grids_error_are_solved(seed):
    at = Placed((30, 30), seed)
    r = np.hypot(*at.own)
    ring = {"distance": np.maximum(5.2 - r, r - 12.5), "spacing": 1}
    bore, rim = at.face((5.2, 0)), at.face((12.5, 0))
    flows = [Load(bore, per_area=1 / 5.2), Load(rim, per_area=-1 / 12.5)]
    rise = np.ptp(dcrm.solve(**ring, conditions=flows).surface_solution)
    assert rise == pytest.approx(np.log(12.5 / 5.2), rel=0.03)

    def shear(x, y):
        """Has a moment of 2 pi on any circle, anticlockwise on the rim and back on the bore."""
        x, y = x - at.centre[0], y - at.centre[1]
        return np.stack([-y, x]) / np.hypot(x, y) ** 3 * np.sign(np.hypot(x, y) - 9)

    result = dcrm.solve(
        physics="elasticity", **ring, conditions=[Load(lambda x, y: x > -1, per_area=shear)]
    )
    assert -2 * result.energy == pytest.approx(np.pi * 2.6 * (5.2**-2 - 12.5**-2), rel=0.03)
    weight = np.pi * (12.5**2 - 5.2**2)
    hung = {"source": (0, -1), "physics": "elasticity", **ring}
    assert dcrm.solve(**hung, conditions=[Load(bore, total=(0, weight))]).energy < 0
    with pytest.raises(dcrm.InputError, match="do not balance"):
        dcrm.solve(**hung, conditions=[Load(bore, total=(0, 1.03 * weight))])


def test_a_relieved_body_has_the_gradient_of_its_energy():
    at, modulus = Placed((22, 22), 1), torch.tensor(2.0, dtype=torch.float64, requires_grad=True)
    r = np.hypot(*at.own)
    ring = {"distance": np.maximum(4.2 - r, r - 9.1), "spacing": 1, "source": (0, -1)}
    hung = Load(at.face((4.2, 0)), total=(0, np.pi * (9.1**2 - 4.2**2)))
    energy = dcrm.Solver("elasticity")(**ring, coefficient=modulus, conditions=[hung]).energy
    energy.backward()
    assert float(modulus.grad) == pytest.approx(-float(energy.detach()) / 2, rel=1e-6)


def test_each_free_body_must_balance_on_its_own():
    mask = np.ones((9, 4))
    mask[4] = 0
    ends = [
        Load({"face": (x, 2)}, total=flow) for x, flow in ((0, 1), (4, -0.99), (5, 1), (9, -1.01))
    ]
    with pytest.raises(dcrm.InputError, match=r"do not balance, but leave a flow of -?0\.01 "):
        dcrm.solve(mask=mask, spacing=1, conditions=ends)
