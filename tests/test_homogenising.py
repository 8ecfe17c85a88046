"""`effective` for any law: tensors, curves and anisotropic phases, against closed forms."""

import json
import warnings
from pathlib import Path
from typing import ClassVar

import numpy as np
import psutil
import pytest
import torch
from helpers import cli, distance, refused
from scipy.optimize import brentq
from scipy.spatial.transform import Rotation
from test_own_laws import Ogden, copied, scalar, squared

import dcrm
from dcrm._api.effective import tensor
from dcrm.physics import Elasticity, Poisson
from scripts.media import COPPER, polycrystal

PAIRS = [(0, 0), (1, 1), (2, 2), (1, 2), (0, 2), (0, 1)]
LAYERS = np.indices((4, 2, 2))[0].clip(0, 1)


def speckle(dim, voids=False):
    return (
        np.random.default_rng(1).choice([0, 1, 5, 9, 9] if voids else [1.0, 5, 9], [6] * dim) * 1.0
    )


def turned(stiffness, rotation):
    """As a tensor of the fourth order."""
    index = np.zeros((3, 3), int)
    for k, (i, j) in enumerate(PAIRS):
        index[i, j] = index[j, i] = k
    r = rotation.as_matrix()
    whole = np.einsum("ia,jb,kc,ld,abcd", r, r, r, r, stiffness[index[..., None, None], index])
    return np.array([[whole[*a, *b] for b in PAIRS] for a in PAIRS])


@pytest.mark.parametrize(("kind", "dim"), [(Poisson, 2), (Elasticity, 2), (Elasticity, 3)])
@pytest.mark.parametrize("load", [{"periodic": True}, {"axis": 1}])
@pytest.mark.parametrize("voids", [False, True])
def test_a_users_quadratic_law_has_the_built_in_ones_property(kind, dim, load, voids):
    given = {
        "coefficient": speckle(dim, voids),
        "spacing": [2, 3, 4][:dim],
        "scheme": "nodes",
        **load,
    }
    found, expected = (
        dcrm.effective(physics=p, tolerance=1e-9, field=True, **given)
        for p in (copied(kind), kind())
    )
    for name in ("effective", "upper", "flux", *["solution"] * ("axis" in load and not voids)):
        assert distance(found[name], expected[name]) < 1e-4, name


def test_a_laws_own_fields_are_by_cell():
    class Layered(dcrm.Physics):
        inputs: ClassVar = {"resistance": dcrm.Field(components=2), "heating": dcrm.Field()}

        def density(self, u, grad, fields):
            return (grad[0] ** 2 / fields["resistance"]).sum(0) / 2 - fields["heating"][0] * u[0]

    resistance = np.stack([1 + 2.0 * LAYERS[..., 0], 1 + 4.0 * LAYERS[..., 0]])
    result = dcrm.effective(physics=Layered(), resistance=resistance, periodic=True, tolerance=1e-9)
    np.testing.assert_allclose(result.effective, np.diag([1 / 2.5, 0.4]), atol=1e-9)


def nominal(stretch, across, modulus=1.0):
    """The neo-Hookean law's, along a stretch, with J = stretch * across."""
    j = stretch * across
    return modulus * ((stretch**2 - 1) / 2.6 + 0.3 / 1.04 * (j * j - 1)) / stretch


@pytest.mark.parametrize("physics", ["neo_hookean", Ogden()])
def test_a_uniform_bar_of_rubber(physics):
    strains = np.array([0, 0.1, 0.5, -0.2])
    with warnings.catch_warnings(action="error"):
        result = dcrm.effective(
            physics=physics,
            coefficient=np.full((3, 3, 3), 2.0),
            axis="y",
            strain=strains,
            spacing=2,
            tolerance=1e-6,
            field=True,
        )
    sides = [brentq(lambda t, s=s: nominal(t, s * t), 0.1, 2) for s in 1 + strains]
    expected = nominal(1 + strains, np.square(sides), 2.0)
    assert result.converged
    np.testing.assert_allclose(result.mean_stress, expected, atol=1e-6)
    np.testing.assert_allclose(result.force, 36 * expected, atol=1e-4)
    np.testing.assert_allclose(result.flux[:, 1, 0, 1, 2], expected, atol=1e-5)
    np.testing.assert_allclose(
        result.solution[:, 1, 0, -1, 0] - result.solution[:, 1, 0, 0, 0], 4 * strains, atol=1e-5
    )


@pytest.mark.parametrize("stiff", [10, 1e4])
def test_a_periodic_laminate_of_rubber(stiff):
    def soft_stretch(hard):
        return 4 * 1.3 - 3 * hard

    hard = brentq(lambda s: nominal(s, 1, stiff) - nominal(soft_stretch(s), 1), 1, 1.3, xtol=1e-14)
    given = {
        "materials": {0: (1, 0.3), 1: (stiff, 0.3)},
        "physics": "neo_hookean",
        "periodic": True,
    }
    result = dcrm.effective(LAYERS[..., 0], strain=[0.3, 0, 0], **given)
    assert result.mean_stress.shape == (3,)
    assert result.mean_stress[0] == pytest.approx(nominal(hard, 1, stiff), rel=1e-3)


@pytest.mark.parametrize("load", [{"periodic": True}, {"axis": 0, "grips": "clamped"}])
def test_at_small_strains_all_laws_agree(load):
    strain = 1e-6 * (np.array([[1, 2, 3], [0, 0, -1]]) if "periodic" in load else np.array([1, -2]))
    given = {
        "coefficient": 1e9 * speckle(2, True),
        "strain": strain,
        "tolerance": 1e-7,
        "field": True,
        **load,
    }
    linear = dcrm.effective(physics=Elasticity(plane="strain"), **given)
    rubber = dcrm.effective(physics="neo_hookean", **given)
    assert distance(linear.mean_stress, np.dot(strain, linear.effective)) < 1e-12
    assert distance(rubber.mean_stress, linear.mean_stress) < 1e-4
    assert distance(rubber.flux, linear.flux) < 1e-3


def test_a_stress_at_rest_shifts_the_curve_and_not_the_stiffness():
    given = {
        "coefficient": np.full((3, 3), 2.0),
        "thermal_strain": 0.01,
        "axis": 0,
        "strain": [0, 0.01],
    }
    result = dcrm.effective(physics=copied(Elasticity), **given)
    assert (result.effective, *result.mean_stress) == pytest.approx(
        (2, -0.02, 0), rel=1e-3, abs=1e-6
    )


@pytest.mark.parametrize("opaque", [False, True])
@pytest.mark.filterwarnings("ignore:Own.density cannot")
def test_a_nonlinear_conductor_in_series(opaque):
    physics = scalar(
        lambda u, g, k, s: (
            k * (squared(g) / 2 + squared(g) ** 2 / 4) + 0 * (k.erf() if opaque else k)
        )
    )
    slope = brentq(lambda g: 3 * (g + g**3) - (8 - 3 * g) - (8 - 3 * g) ** 3, 0, 2)
    result = dcrm.effective(
        LAYERS[..., 0], materials={0: 1, 1: 3}, physics=physics, axis=0, strain=2, field=True
    )
    assert result.mean_stress == pytest.approx(3 * (slope + slope**3), rel=1e-3)
    assert result.solution[-1, 0] == pytest.approx(slope / 2, rel=1e-2)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"physics": "neo_hookean", "axis": 0}, "Give strain="),
        ({"physics": "neo_hookean", "axis": 0, "strain": -1.5}, "not finite at the strain -1.5"),
        ({"physics": "elasticity", "periodic": True, "strain": [1, 2]}, r"a row \(xx, yy, xy\)"),
        ({"axis": 0, "strain": [[1, 2]]}, "a number or a list"),
        ({"physics": scalar(lambda u, g, k, s: squared(g) + u**2), "axis": 0}, "u itself"),
        (
            {"physics": scalar(lambda u, g, k, s: squared(g) ** 2 - u), "axis": 0, "strain": 1},
            "u itself",
        ),
    ],
)
def test_what_has_no_property_is_refused(options, message):
    with pytest.raises(dcrm.InputError, match=message):
        dcrm.effective(coefficient=speckle(2), **options)


def test_a_laminate_of_turned_crystals():
    """Across layers, the tractions and the strains in their plane are continuous (Backus, 1962)."""
    rotations = Rotation.random(2, rng=0)
    across, along, means = [0, 4, 5], [1, 2, 3], 0

    def partly_inverted(c):
        out, inverse = np.empty((6, 6)), np.linalg.inv(c[np.ix_(across, across)])
        mixed = inverse @ c[np.ix_(across, along)]
        out[np.ix_(across, across)], out[np.ix_(across, along)] = inverse, -mixed
        out[np.ix_(along, across)] = c[np.ix_(along, across)] @ inverse
        out[np.ix_(along, along)] = c[np.ix_(along, along)] - c[np.ix_(along, across)] @ mixed
        return out

    for share, rotation in zip((0.25, 0.75), rotations, strict=True):
        means = means + share * partly_inverted(turned(COPPER, rotation))
    orientations = {0: rotations[0], 1: 1.01 * rotations[1].as_quat()}
    result = dcrm.effective(
        LAYERS, materials={"0-1": COPPER}, orientations=orientations, periodic=True, tolerance=1e-9
    )
    assert distance(result.effective, partly_inverted(means)) < 1e-8


def test_a_copper_polycrystal_lies_within_hashin_and_shtrikmans_bounds():
    labels, rotations = polycrystal(20, 400)
    c = dcrm.effective(
        labels, materials={"0-399": COPPER}, orientations=rotations, periodic=True
    ).effective
    normal, off = np.trace(c[:3, :3]), (c[:3, :3].sum() - np.trace(c[:3, :3])) / 2
    assert c[:3, :3].sum() / 9 == pytest.approx(137.5, rel=1e-6)
    assert (
        46.14 < (normal - off + 3 * np.trace(c[3:, 3:])) / 15 < 49.66 * 1.02
    )  # coarse cells are stiff


@pytest.mark.parametrize("plane", ["stress", "strain"])
def test_matrices_isotropic_phases_and_voids_mix(plane):
    labels, physics = speckle(2, True).astype(int), Elasticity(plane=plane)
    lam, mu, normal = 9 * 0.4, 9 * 0.4, np.repeat([1, 0], 3)  # E = 9, nu = 1/4
    materials = {0: 0, 1: (1, 0.3), 5: (5, 0.1)}
    given = {"physics": physics, "axis": 0, "tolerance": 1e-8}
    expected = dcrm.effective(labels, materials=materials | {9: (9, 0.25)}, **given).effective
    materials[9] = lam * np.outer(normal, normal) + mu * np.diag(1 + normal)
    found = dcrm.effective(
        labels, materials=materials, orientations={9: Rotation.random(rng=0)}, **given
    )
    assert found.effective == pytest.approx(expected, rel=1e-7)


@pytest.mark.parametrize("dim", [2, 3])
def test_a_turned_conductor(dim):
    rotation, k = Rotation.from_euler("z", 30, degrees=True), np.diag([1.0, 4, 9])
    result = dcrm.effective(
        np.ones([3] * dim, int), materials={1: k}, orientations={1: rotation}, periodic=True
    )
    r = rotation.as_matrix()
    np.testing.assert_allclose(result.effective, (r @ k @ r.T)[:dim, :dim], atol=1e-12)
    assert result.effective[0, 1] < 0  # the better axis, y, has turned towards -x


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"materials": {0: COPPER, 1: np.triu(COPPER)}}, "material 1 is not symmetric"),
        (
            {"materials": {0: COPPER - 60 * np.eye(6), 1: COPPER}},
            "material 0 is not positive definite",
        ),
        ({"materials": {0: COPPER, 1: np.eye(3)}}, "material 1 is no stiffness"),
        (
            {"materials": {"0-1": COPPER}, "orientations": {0: (0, 0, 0, 1)}},
            "label 1 has no orientation",
        ),
        (
            {"materials": {"0-1": COPPER}, "orientations": np.zeros((2, 4))},
            "label 0 is no rotation",
        ),
        ({"materials": {0: COPPER}}, "does not cover the value 1"),
        ({"materials": {0: 1, 1: 2}, "orientations": {0: (0, 0, 0, 1)}}, "is a matrix"),
        ({"materials": {"0-1": COPPER}, "physics": "neo_hookean"}, "is linear"),
    ],
)
def test_a_bad_phase_is_refused_by_name(options, message):
    with pytest.raises(dcrm.InputError, match=message):
        dcrm.effective(LAYERS, periodic=True, **options)


def test_an_image_too_large_for_memory_is_refused():
    with pytest.raises(dcrm.InputError, match="GB of memory"):
        dcrm.effective(np.broadcast_to(np.uint8(1), (2000,) * 3), materials={1: 1}, axis=0)


def test_the_command_takes_a_file_of_phases_and_strains(in_a_folder_with_spaces, capsys):
    rotation = Rotation.random(rng=1)
    np.save("grains.npy", LAYERS.astype(np.uint8))
    text = f"materials:\n  0: 70:0.3\n  1: {COPPER.tolist()}\n"
    text += f"orientations:\n  1: {rotation.as_quat().tolist()}\n"
    Path("phases.yaml").write_text(text)
    command = "effective", "grains.npy", "--dim", 3, "--materials-file", "phases.yaml"
    outputs = "-o", "out.json", "--field", "out.vti", "--picture", "out.png"
    cli(*command, "--periodic", "--strain", "-1e-3,0,0,0,0,0", "0,0,0,1e-3,0,0", *outputs)
    expected = dcrm.effective(
        LAYERS,
        materials={0: (70, 0.3), 1: COPPER},
        orientations={1: rotation},
        periodic=True,
        tolerance=1e-5,
    ).effective
    record = json.loads(Path("out.json").read_text())
    assert distance(record["effective"], expected) < 1e-9
    assert distance(record["mean_stress"], 1e-3 * expected[[0, 3]] * [[-1], [1]]) < 1e-9
    assert capsys.readouterr().out.count("mean stress") == 2
    Path("phases.yaml").write_text(text.replace("  0:", "  1:"))
    assert "1 is given twice" in refused(*command, "--periodic")


def test_the_command_gives_a_rubbers_curve(in_a_folder_with_spaces):
    np.save("layers.npy", LAYERS[..., 0].astype(np.uint8))
    given = "--materials", "0=1:0.3,1=10:0.3", "--physics", "neo_hookean", "--axis", "x"
    cli(
        "effective",
        "layers.npy",
        *given,
        "--strain",
        0.1,
        -0.05,
        "-o",
        "out.json",
        "--picture",
        "out.png",
    )
    with torch.no_grad():
        expected = dcrm.effective(
            LAYERS[..., 0],
            materials={0: 1, 1: 10},
            physics="neo_hookean",
            axis=0,
            strain=[0.1, -0.05],
        )
    assert json.loads(Path("out.json").read_text())["mean_stress"] == pytest.approx(
        expected.mean_stress
    )


def test_under_a_limit_on_addresses_what_is_reserved_counts(monkeypatch):
    used = psutil.Process().memory_info().vms
    monkeypatch.setattr(psutil.Process, "rlimit", lambda *_: (used + 70 * 300**3, 0))
    with pytest.raises(dcrm.InputError, match="GB of memory"):
        dcrm.effective(coefficient=np.broadcast_to(1.0, (300,) * 3), axis=0)
    monkeypatch.setattr(tensor, "minimise", lambda *_: np.empty(2**60, np.uint8))
    with pytest.raises(dcrm.InputError, match="ran out of memory"):
        dcrm.effective(coefficient=speckle(2), axis=0)
