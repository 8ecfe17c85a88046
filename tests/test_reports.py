"""What the owner of a scan asks for: its figures, tensors, strength and pictures."""

import json
import warnings
from pathlib import Path

import meshio
import numpy as np
import pytest
import tifffile
from helpers import cli, refused

import dcrm

pytestmark = pytest.mark.usefixtures("in_a_folder_with_spaces")
KINDS = ("uniform", "mixed", "mirrored")
LABELS = np.uint8(np.random.default_rng(0).choice([0, 85, 85, 170], (7, 6, 5)))
PHASES = {0: 0, 85: 2, 170: 9}


class Hooke(dcrm.Physics):
    components = 3
    inputs = {"coefficient": dcrm.Field(default=1.0, positive=True)}  # noqa: RUF012
    quadrature = "gauss"

    def density(self, u, grad, fields):
        strain = (grad + grad.transpose(0, 1)) / 2
        trace = strain[0, 0] + strain[1, 1] + strain[2, 2]
        return fields["coefficient"][0] * ((strain**2).sum((0, 1)) / 2.6 + 0.15 / 0.52 * trace**2)


def test_the_basic_figures_in_one_command(capsys):
    labels = np.zeros((4, 4, 4), np.uint8)
    labels[:, 0, 0], labels[2, 2, 2] = 1, 2
    tifffile.imwrite("in.tif", labels, photometric="minisblack")
    given = "effective", "in.tif", "--materials", "0=0,1-2=8", "-o", "out.json"
    cli(*given, "--axis", "all")
    found = json.loads(Path("out.json").read_text())
    assert (found["axis"], found["porosity"]) == ("xyz", 5 / 64)
    assert found["fractions"] == {"0": 59 / 64, "1-2": 5 / 64}
    assert found["effective"] + found["percolating"] == pytest.approx([0.5, 0, 0, 0.8, 0, 0])
    assert "leave out the grid's error" in capsys.readouterr().out
    cli(*given, "--axis", "y", "--axis", "x", "--physics", "elasticity")
    found = json.loads(Path("out.json").read_text())
    assert (found["porosity"], *found["effective"]) == pytest.approx((59 / 64, 0, 0.5), rel=1e-3)


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("kind", KINDS)
def test_a_uniform_block_has_its_own_tensor_under_any_conditions(kind, dim):
    given = {
        "coefficient": np.full((3, 4, 2)[:dim], 5.0),
        "spacing": (1, 2, 3)[:dim],
        "apparent": kind,
    }
    for scheme in ("volumes", "nodes"):
        result = dcrm.effective(**given, scheme=scheme)
        np.testing.assert_allclose(result.effective, 5 * np.eye(dim), atol=1e-9)
    result = dcrm.effective(**given, physics="elasticity", poisson_ratio=0.25, expansion=2e-5)
    np.testing.assert_allclose(
        [*result.young_moduli, *result.shear_moduli], [5] * dim + [2] * (2 * dim - 3)
    )
    np.testing.assert_allclose(result.poisson_ratios[~np.eye(dim, dtype=bool)], 0.25)
    np.testing.assert_allclose(result.expansion, [2e-5] * dim + [0] * (2 * dim - 3), atol=1e-12)


@pytest.mark.parametrize("physics", ["poisson", "elasticity"])
@pytest.mark.parametrize("labels", [LABELS, LABELS[..., 0]], ids=["volume", "plane"])
def test_apparent_tensors_against_a_mirrored_cell_and_plain_solves(labels, physics):
    options = {"materials": PHASES, "physics": physics, "tolerance": 1e-10, "scheme": "nodes"}
    uniform, mixed, mirrored = (
        dcrm.effective(labels, apparent=k, field=True, **options) for k in KINDS
    )
    cell = np.pad(labels, [(0, n) for n in labels.shape], "symmetric")
    expected = dcrm.effective(cell, periodic=True, **options).effective
    np.testing.assert_allclose(mirrored.effective, expected, atol=1e-6)
    means = mixed.flux.mean(tuple(range(2, mixed.flux.ndim)))
    np.testing.assert_allclose(mixed.effective, (means + means.T) / 2, atol=1e-4)
    np.testing.assert_allclose(mixed.upper, mirrored.upper)
    assert (uniform.effective.diagonal() >= mixed.effective.diagonal()).all()

    dim, x = labels.ndim, np.indices(np.add(labels.shape, 1))
    slope = np.arange(1.0, dim + 1)
    fields = {"coefficient": np.choose(labels // 85, [0.0, 2, 9]), "cells": ["coefficient"]}
    solid = physics == "elasticity"
    values = np.einsum("i,i...->i..." if solid else "i,i...->...", slope, x)
    plain = dcrm.physics.Elasticity(element="multilinear") if solid else physics
    with warnings.catch_warnings(action="ignore"):  # of pieces that touch nothing
        solved = dcrm.solve(physics=plain, **fields, boundary=values, size=labels.shape)
    assert slope @ uniform.effective[:dim, :dim] @ slope / 2 == pytest.approx(
        solved.energy / labels.size
    )


def test_the_two_schemes_bracket_the_uniform_tensor():
    coarse, fine = (
        dcrm.effective(
            LABELS.repeat(n, 0).repeat(n, 1).repeat(n, 2),
            materials=PHASES | {0: 1},
            apparent="uniform",
            bracket=True,
            tolerance=1e-8,
        )
        for n in (1, 4)
    )
    assert (np.diff([coarse.lower, fine.lower, fine.upper, coarse.upper], axis=0) > 0).all()
    assert (fine.upper - fine.lower < (coarse.upper - coarse.lower) / 3).all()


def test_a_scan_that_is_taken_for_periodic_is_warned_of():
    x, y = np.indices((32, 32))
    with pytest.warns(dcrm.AccuracyWarning, match="across x do not match.*apparent"):
        dcrm.effective(coefficient=1.0 + (np.sin(np.pi * (y / 8 + x / 32)) > 0), periodic=True)
    with warnings.catch_warnings(action="error"):
        for cell in (np.sin(np.pi * (y / 8 + x / 16)) > 0, x < 9):
            dcrm.effective(coefficient=1.0 + cell, periodic=True)


@pytest.mark.parametrize("physics", ["elasticity", Hooke()])
def test_the_strength_of_a_bar_with_a_soft_layer(physics):
    """Its two phases contract alike, so the stress is uniform."""
    young = np.full((10, 2, 3), 200.0)
    options = {"physics": physics, "axis": "x", "spacing": 2, "strain": -0.01}
    if physics == "elasticity":
        young[4], options["poisson_ratio"] = 50, 0
    result, stress = dcrm.effective(coefficient=young, **options), 0.01 / (1 / young).mean()
    assert result.force == pytest.approx(-24 * stress, rel=1e-4)
    np.testing.assert_allclose(
        [*result.von_mises.flat, *result.von_mises_percentiles.values()], stress, rtol=2e-3
    )
    np.testing.assert_allclose(result.strain_energy_density, stress**2 / young / 2, rtol=5e-3)
    assert result.failure_load == pytest.approx(24 * 0.007 * young.min(), rel=2e-3)
    later = dcrm.effective(coefficient=young, **options, failure_volume=0.5, failure_strain=0.01)
    assert later.failure_load == pytest.approx(24 * 0.01 * 200, rel=2e-3)


def test_stresses_of_combined_loads_and_of_a_nonlinear_law_agree():
    row = 1e-5 * np.array([1, -2, 0, 3, 0, 1])
    linear, rubber = (
        dcrm.effective(LABELS, materials=PHASES, physics=law, apparent="uniform", strain=row)
        for law in ("elasticity", "neo_hookean")
    )
    for name in ("von_mises", "strain_energy_density"):
        np.testing.assert_allclose(linear[name], rubber[name], atol=0.01 * linear[name].max())


def test_grey_values_map_by_a_function_or_a_power_law():
    greys = np.int16(np.random.default_rng(0).integers(-300, 900, (6, 5, 4)))
    young = np.where(greys < 0, 0, 5000 * (0.001 * greys + 0.4) ** 1.5)
    options = {"physics": "elasticity", "axis": 0}
    expected = dcrm.effective(coefficient=young, **options).effective
    for function in (
        lambda g: np.where(g < 0, 0, 5000 * (0.001 * g + 0.4) ** 1.5),
        lambda g: 0 if g < 0 else (5000 * (0.001 * g + 0.4) ** 1.5, 0.3),
    ):
        assert dcrm.effective(greys, materials=function, **options).effective == pytest.approx(
            expected
        )
    np.save("in.npy", greys)
    law = "--power-law", 5000, 1.5, "--density", "1e-3", 0.4, "--materials", "..-1=0"
    cli("effective", "in.npy", *law, "--physics", "elasticity", "--axis", "x", "-o", "out.json")
    assert json.loads(Path("out.json").read_text())["effective"] == pytest.approx(expected)
    with pytest.raises(dcrm.InputError, match="gives nan for the grey value -"):
        dcrm.effective(greys, materials=np.sqrt, axis=0)
    assert "Give --power-law" in refused("effective", "in.npy", *law[3:6], "--axis", "x")


def test_subvolumes_are_the_parts_own_properties():
    labels = np.random.default_rng(0).choice([85, 170], (8, 8))
    survey = dcrm.effective(labels, materials=PHASES, axis="all", subvolumes=4).subvolumes
    assert (survey["count"].tolist(), survey["cells"][:, 0].tolist()) == (
        [16, 9, 4, 1],
        [2, 2, 4, 8],
    )
    parts = [
        dcrm.effective(labels[i : i + 4, j : j + 4], materials=PHASES, axis="all").effective
        for i in (0, 4)
        for j in (0, 4)
    ]
    np.testing.assert_allclose(survey["mean"][2], np.mean(parts, 0), rtol=1e-3)
    np.testing.assert_allclose(survey["std"][2], np.std(parts, 0, ddof=1), rtol=1e-2)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"apparent": "free"}, "uniform, mixed or mirrored"),
        ({"apparent": "mixed", "axis": 0}, "either an axis"),
        ({"apparent": "mixed", "physics": "neo_hookean", "strain": [0.1] * 6}, "own supports"),
        ({"axis": []}, "no axis"),
        ({"axis": 0, "subvolumes": 3}, "at most 2"),
        ({"periodic": True, "subvolumes": 2}, "not periodic"),
        ({"axis": 0, "failure_volume": 2}, "between 0 and 1"),
        ({"axis": 0, "materials": [1, 2]}, "must be a dict"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(dcrm.InputError, match=message):
        dcrm.effective(LABELS, **{"materials": PHASES} | options)


def test_a_result_is_saved_and_drawn():
    options = {"materials": PHASES, "physics": "elasticity", "field": True, "spacing": 0.5}
    result = dcrm.effective(LABELS, axis="z", strain=0.01, **options)
    for suffix in ("vtk", "npz", "h5", "mat", "json", "png"):
        result.save(f"out.{suffix}")
    cells = {k: v.reshape(5, 6, 7, -1).T for k, (v,) in meshio.read("out.vtk").cell_data.items()}
    assert {*cells} == {
        "labels",
        "coefficient",
        "solution",
        "stress",
        "von_mises",
        "strain_energy_density",
    }
    np.testing.assert_array_equal(cells["labels"][0], LABELS)
    np.testing.assert_array_equal(cells["coefficient"][0], np.choose(LABELS // 85, [0, 2, 9]))
    np.testing.assert_array_equal(cells["stress"][:3], result.stress[:3])
    assert (
        np.load("out.npz")["failure_load"]
        == json.loads(Path("out.json").read_text())["failure_load"]
    )
    (bar,) = result.plot().axes[0].artists
    assert (bar.txt_label.get_text(), bar.size_bar.get_children()[0].get_width()) == ("1", 1)
    dcrm.effective(LABELS, axis="all", strain=[0.1, 0.2], subvolumes=2, **options).plot("many.svg")
    heated = dcrm.solve(physics="heat", previous=np.ones((2, 5, 4)), steps=3)
    heated.save("heat.vtk"), heated.plot()
    np.testing.assert_array_equal(
        meshio.read("heat.vtk").point_data["flux_1"][:, 0], heated.flux[1, -1, 0].T.flat
    )
    with pytest.raises(dcrm.InputError, match="End its name"):
        result.save("out.txt")


def test_the_bones_strength_and_tensors(shared):
    """The references are those that come with the data."""
    bone = tifffile.imread(shared / "ciclope" / "bone100.tiff")
    options = {"materials": {0: 0, 1: (18000, 0.3)}, "physics": "elasticity", "spacing": 0.039}
    result = dcrm.effective(bone, axis=0, strain=0.01, **options)
    assert (result.force, result.failure_load) == pytest.approx((224.83, 116.2), rel=1e-3)
    for kind, diagonal in {
        "mixed": [1992.6, 1721.2, 1866.1, 573.9, 320.8, 360.8],
        "uniform": [2601.2, 2436.8, 2647.4, 950.8, 710.7, 785.9],
    }.items():
        tensor = dcrm.effective(bone[:64, :64, :64], apparent=kind, **options).effective
        assert tensor.diagonal() == pytest.approx(diagonal, rel=1e-3)
