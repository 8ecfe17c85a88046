"""Parts given by a distance, conditions and surface stress, against closed forms."""

import warnings

import numpy as np
import pytest
import torch

import dcrm
from dcrm.conditions import Film, Fixed, Load
from dcrm.physics import Elasticity, NeoHookean

NU = 0.3
SHIFTS = np.random.default_rng(26).random((3, 3))


def kirsch(x, y):
    """The displacement round a hole of radius 1, in plane stress under a unit tension along x."""
    r, t, k, cos, sin = np.hypot(x, y), np.arctan2(y, x), (3 - NU) / (1 + NU), np.cos, np.sin
    along = r * (k + 1) * cos(t) + 2 / r * ((1 + k) * cos(t) + cos(3 * t)) - 2 / r**3 * cos(3 * t)
    across = r * (k - 3) * sin(t) + 2 / r * ((1 - k) * sin(t) + sin(3 * t)) - 2 / r**3 * sin(3 * t)
    return np.stack([along, across]) * (1 + NU) / 4


def ring(cells, shift):
    """Of radii 1 and 2, with so many cells in the first. Also its bore and its rim."""
    x, y = (np.indices((4 * cells + 5,) * 2) - shift[:2, None, None]) / cells - 2 - 1 / cells
    r, centre = np.hypot(x, y), (-x[0, 0], -y[0, 0])
    bore, rim = ({"centre": centre, "radius": ends} for ends in ((0, 1.5), (1.5, 3)))
    return {"distance": np.maximum(1 - r, r - 2), "spacing": 1 / cells}, bore, rim


def holed(radius=0.213, nodes=33):
    x, y = (torch.linspace(0, 1, nodes).double() - centre for centre in (0.487, 0.521))
    distance = radius - torch.hypot(x[:, None], y)
    return distance if torch.is_tensor(radius) else distance.numpy()


PULLED = [
    Fixed("left", components="x"),
    Fixed("bottom", components="y"),
    Load("right", per_area=(1, 0)),
]
HEATED = [Fixed("left"), Load("right", total=1)]


@pytest.mark.parametrize("shift", SHIFTS)
def test_kirschs_peak_converges_and_the_displacement_is_of_second_order(shift):
    errors = []
    for cells, allowed in ((10, 0.03), (20, 0.01)):
        x, y = (np.indices((6 * cells + 1,) * 2) + shift[:2, None, None]) / cells - 3
        r, exact = np.hypot(x, y), kirsch(x, y)
        given = {"distance": 1 - r, "boundary": exact * (r > 2), "spacing": 1 / cells}
        result, near = dcrm.solve(physics="elasticity", **given), (r > 1) & (r < 2)
        assert result.surface_von_mises.max() == pytest.approx(3, rel=allowed)
        errors.append(np.sqrt(np.square(result.solution - exact)[:, near].mean()))
    assert errors[0] / errors[1] > 3.5


def test_a_thick_tube_has_lames_peak():
    part, bore, _ = ring(20, SHIFTS[0])
    with pytest.warns(UserWarning, match="rigid|float|free"):
        result = dcrm.solve(physics="elasticity", **part, conditions=[Load(bore, pressure=1)])
    assert result.surface_von_mises.max() == pytest.approx(7 / 3, rel=0.03)
    assert result.areas == pytest.approx([2 * np.pi], rel=1e-3)


def test_an_eighth_of_a_hollow_sphere_has_lames_peak():
    r = np.linalg.norm(np.indices((33,) * 3), axis=0) / 20.3
    rollers = [Fixed(side, components=k) for k, side in enumerate(("left", "bottom", "back"))]
    inside = Load(lambda x, y, z: (x * y * z > 0) & (x * x + y * y + z * z < 1.5), pressure=1)
    given = {"distance": np.maximum(1 - r, r - 1.5), "spacing": 1 / 20.3, "dim": 3}
    result = dcrm.solve(physics="elasticity", **given, conditions=[*rollers, inside])
    assert result.surface_von_mises.max() == pytest.approx(1.5 / (1 - 1.5**-3), rel=0.03)
    assert result.resultants[3] == pytest.approx([np.pi / 4] * 3, rel=2e-3)


@pytest.mark.parametrize("shift", SHIFTS)
def test_a_cooled_pipes_heat_flow_is_of_second_order(shift):
    errors, exact = [], 2 * np.pi * 80 / (np.log(2) + 1 / 6)
    for cells in (10, 40):
        part, bore, rim = ring(cells, shift)
        result = dcrm.solve(**part, conditions=[Fixed(bore, 100), Film(rim, 3, 20)])
        assert result.resultants.sum() == pytest.approx(0, abs=1e-6 * exact)
        errors.append(abs(result.resultants[0] / exact - 1))
    assert errors[0] < 4e-3
    assert errors[0] / errors[1] > 10
    assert np.linalg.norm(result.surface_flux, axis=1).max() == pytest.approx(
        exact / (2 * np.pi), rel=0.02
    )


@pytest.mark.filterwarnings("ignore:The surface's highest")
def test_a_solid_that_is_fixed_on_a_curved_face_converges_in_second_order():
    errors, exact = [], -3 * np.pi * (1 - NU**2) / (1 + NU + (1 - NU) / 4)
    for cells in (10, 20):
        part, bore, rim = ring(cells, SHIFTS[0])
        conditions = [Fixed(bore), Load(rim, pressure=-1)]
        errors.append(
            dcrm.solve(physics="elasticity", **part, conditions=conditions).energy / exact
        )
    assert abs(errors[1] - 1) < min(0.005, 0.35 * abs(errors[0] - 1))


@pytest.mark.filterwarnings("ignore:The surface's highest")
@pytest.mark.parametrize("shape", ["distance", "mask"])
def test_the_reactions_sum_to_a_total_force_on_a_bore(shape):
    given = {"distance": holed()} if shape == "distance" else {"mask": holed()[1:, 1:] < 0}
    bore = Load(lambda x, y: np.hypot(x - 0.5, y - 0.5) < 0.3, total=(600, -800))
    result = dcrm.solve(physics="elasticity", **given, conditions=[Fixed("left"), bore])
    assert result.reaction.sum((1, 2)) == pytest.approx([-600, 800], rel=1e-7)
    np.testing.assert_allclose(result.resultants, [[-600, 800], [600, -800]], rtol=1e-7)


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("seed", range(3))
def test_a_linear_field_is_exact_behind_any_plane(seed, dim):
    """But for the quadrature of cut cells, which a constant gradient does not feel."""
    rng = np.random.default_rng(seed)
    x, normal = np.indices((9,) * dim) / 8, rng.uniform(0.3, 1, dim)
    distance, slope = np.tensordot(normal, x, 1) - 0.55 * normal.sum(), rng.normal(size=dim)

    def is_flat(*p):
        return np.isclose(abs(np.transpose(p) - 0.5), 0.5, rtol=1e-12, atol=0).any(1)

    flux = Load(lambda *p: ~is_flat(*p), per_area=slope @ normal / np.linalg.norm(normal))
    conditions = [Fixed(is_flat, lambda *p: slope @ np.array(p)), flux]
    with warnings.catch_warnings(action="ignore"):
        result = dcrm.solve(distance=distance, dim=dim, conditions=conditions)
    error = (result.solution - np.tensordot(slope, x, 1))[distance < 0]
    assert np.abs(error).max() < 2e-3 * np.abs(slope).max()


def test_a_users_law_and_a_finite_strain_law_agree_with_hookes_on_a_part():
    class Hooke(dcrm.physics.Physics):
        components = 2

        def density(self, u, grad, fields):
            strain = (grad + grad.transpose(0, 1)) / 2
            trace = strain[0, 0] + strain[1, 1]
            return (strain.square().sum((0, 1)) + NU / (1 - 2 * NU) * trace**2) / (2 + 2 * NU)

    given = {"distance": holed(), "conditions": [*PULLED[:2], Load("right", total=(1e-5, 0))]}
    ours = dcrm.solve(physics=Elasticity(plane="strain"), **given)
    for law in (Hooke(), NeoHookean()):
        other = dcrm.solve(physics=law, **given)
        assert np.abs(other.solution - ours.solution).max() < 1e-3 * np.abs(ours.solution).max()
    assert other.surface_von_mises.max() == pytest.approx(ours.surface_von_mises.max(), rel=1e-3)


@pytest.mark.parametrize("output", ["energy", "surface_von_mises"])
def test_gradients_in_the_shape_and_the_load_equal_differences(output):
    def measure(radius, force):
        conditions = [*PULLED[:2], Load("right", total=(force, 0))]
        result = dcrm.Solver("elasticity")(distance=holed(radius), conditions=conditions)
        return result[output].max()

    at = torch.tensor([0.213, 2.0], dtype=torch.float64, requires_grad=True)
    measure(*at).backward()
    steps = 1e-6 * torch.eye(2).double()
    slopes = [(measure(*(at.detach() + h)) - measure(*(at.detach() - h))) / 2e-6 for h in steps]
    assert at.grad.tolist() == pytest.approx([*map(float, slopes)], rel=0.01)


def test_a_batch_of_shapes_equals_its_samples():
    shapes = [holed(0.15), holed(0.3)]
    both = dcrm.solve(distance=np.stack(shapes), conditions=HEATED)
    for k, shape in enumerate(shapes):
        one = dcrm.solve(distance=shape, conditions=HEATED)
        np.testing.assert_allclose(both.solution[k], one.solution, atol=1e-7)
        np.testing.assert_allclose(both.surface_flux[k], one.surface_flux, atol=1e-5)


def test_slivers_do_not_slow_the_solver():
    y, steps = np.indices((41, 25, 25))[1], []
    for share in (0.5, 1e-2, 1e-4):
        part = {"distance": y - 20 - share, "spacing": 1, "dim": 3, "tolerance": 1e-6}
        conditions = [Fixed("left"), Load("right", total=(0, 1, 0))]
        with warnings.catch_warnings(action="ignore"):
            steps.append(dcrm.solve(physics="elasticity", **part, conditions=conditions).iterations)
    assert max(steps) <= 1.25 * steps[0]


def test_a_tolerance_holds_on_cut_cells():
    given = {"physics": "elasticity", "distance": holed(nodes=129), "conditions": PULLED}
    exact, rough = dcrm.solve(**given), dcrm.solve(**given, tolerance=1e-3)
    assert 0 <= np.sqrt(abs(rough.energy / exact.energy - 1)) < 1e-3


@pytest.mark.parametrize(
    ("conditions", "message"),
    [
        ([Fixed("left"), Load(lambda x, y: x > 2, total=1)], r"conditions\[1\].*selects no surf"),
        ([Fixed("left"), Fixed("left", 1)], r"conditions\[0\].*conditions\[1\].*conflict, as at"),
        ([Fixed("left"), Film("left", 1)], "conflict"),
        ([Fixed("lft")], "no such side.*left"),
        ([Fixed("left"), Load("top", total=(1, 2))], "one finite number"),
        ([Fixed("left"), Load("top", pressure=1)], "needs a solid"),
        (["left"], "must be a list"),
    ],
)
def test_bad_conditions_are_named(conditions, message):
    with pytest.raises(ValueError, match=message):
        dcrm.solve(distance=holed(), conditions=conditions)


def test_a_wall_thinner_than_a_cell_is_refused():
    x, y = np.mgrid[0:1:33j, 0:1:33j]
    finned = np.minimum(y - 0.31, np.maximum(abs(x - 0.515) - 0.008, y - 0.9))
    with pytest.raises(dcrm.InputError, match=r"Near \(0\.5.*wall of 0\.0.*spacing of"):
        dcrm.solve(distance=finned, conditions=HEATED)


def test_a_peak_that_cannot_converge_says_so():
    x, y = np.mgrid[0:1:41j, 0:1:41j]
    conditions = [Fixed("top", components="y"), *PULLED[:1], Load("right", total=(0, -1))]
    with pytest.warns(UserWarning, match=r"at \(0\.4.*sharp inner corner"):
        dcrm.solve(physics="elasticity", distance=np.minimum(x, y) - 0.41, conditions=conditions)
    with pytest.warns(UserWarning, match="is at a support"):
        dcrm.solve(physics="elasticity", distance=x - 2, conditions=[Fixed("left"), PULLED[2]])


def cantilever(cells, element, dim=2):
    given = {"coefficient": np.ones((cells + 1, 3, 3)[:dim]), "size": (20, 1, 1)[:dim], "dim": dim}
    conditions = [Fixed("left"), Load("right", total=(0, 1, 0)[:dim])]
    return dcrm.solve(
        physics=Elasticity(poisson_ratio=0, element=element), **given, conditions=conditions
    )


@pytest.mark.filterwarnings("ignore:The surface's highest")
@pytest.mark.parametrize("dim", [2, 3])
def test_an_enhanced_cantilever_two_cells_thick_bends_as_timoshenkos(dim):
    result = cantilever(20, "enhanced", dim)
    assert result.solution[1, -1].mean() == pytest.approx(4 * 20**3 + 2.4 * 20, rel=0.01)
    middle = np.isclose(result.surface_points[:, :2], (10, 0)).all(1)
    assert result.surface_stress[middle, 0] == pytest.approx(60, rel=0.03)


def test_an_enhanced_bimetallic_strip_bends_as_timoshenkos():
    lower = np.indices((36, 8))[1] < 4
    given = {"coefficient": 200e9, "thermal_strain": 0.001 * (1 + lower), "size": (10, 0.1)}
    with warnings.catch_warnings(action="ignore"):
        law = Elasticity(poisson_ratio=0, element="enhanced")
        result = dcrm.solve(
            physics=law, **given, cells=["thermal_strain"], conditions=[Fixed("left")]
        )
    assert result.solution[1, -1].mean() == pytest.approx(0.75, rel=0.01)
    middle = np.isclose(result.surface_points, (5, 0)).all(1)
    assert result.surface_stress[middle, 0] == pytest.approx([50e6], rel=0.03)
