"""Thermal strain in a solid, and a composite's expansion."""

import json

import numpy as np
import pytest
import torch
from helpers import cli, distance, mesh, random_fields, refused, seeds
from hypothesis import given, settings

import dcrm
from dcrm._grid.energy.closed_forms import discretise
from dcrm._grid.energy.system import System
from dcrm._grid.intake.arrays import build_problem
from dcrm.physics import Elasticity

LAWS = [(2, "stress"), (2, "strain"), (3, "strain")]


@pytest.mark.parametrize(("dim", "plane"), LAWS)
def test_a_block_expands_freely_or_presses_on_its_grips(dim, plane):
    physics, shape = Elasticity(plane=plane, poisson_ratio=0.25), (5,) * dim
    block = {"coefficient": np.full(shape, 200.0), "thermal_strain": 1e-3, "dim": dim}
    rollers = np.zeros((1, dim, *shape))
    for axis in range(dim):
        np.moveaxis(rollers[0, axis], axis, 0)[0] = 1
    free, held = (
        dcrm.solve(physics=physics, boundary_type=rollers, **block),
        dcrm.solve(physics=physics, **block),
    )
    growth = 1.25e-3 if (dim, plane) == (2, "strain") else 1e-3
    np.testing.assert_allclose(free.solution[0], growth * np.array(mesh(shape)), atol=1e-12)
    np.testing.assert_allclose(free.stress, 0, atol=1e-10)
    np.testing.assert_allclose(free.von_mises, 0.2 * (growth > 1e-3), atol=1e-9)
    pressure = 0.2 / (0.75 if plane == "stress" else 0.5)
    np.testing.assert_allclose(held.stress[:dim], -pressure)
    assert held.reaction[0, 0].sum() == pytest.approx(pressure)


@pytest.mark.parametrize(("dim", "plane"), LAWS)
@given(seeds)
@settings(max_examples=4)
def test_the_loops_the_closed_form_and_the_density_agree(dim, plane, seed):
    physics = Elasticity(plane=plane, element="multilinear")
    fields = random_fields(seed, physics, dim=dim, by_cell=seed % 2 == 0)
    fields["thermal_strain"] = np.random.default_rng(seed).normal(size=fields["coefficient"].shape)
    exact, problem = dcrm.solve(physics=physics, **fields), build_problem(physics, fields)
    u = torch.from_numpy(exact.solution)
    for system in (System(physics, problem), discretise(physics, problem)):
        assert (system.gradient(u) * problem.unknown).abs().max() < 1e-8
        np.testing.assert_allclose(system.energy(u), exact.energy, 1e-9)
        for name, values in system.derived(u).items():
            assert distance(values.squeeze(1), exact[name]) < 1e-9, name


def test_a_loose_piece_keeps_its_own_thermal_stress():
    young, strain, types = np.ones((9, 4)), np.zeros((9, 4)), np.zeros((10, 5))
    young[3], types[0], strain[4:, :2] = 0, 1, 1e-3
    fields = {"physics": "elasticity", "cells": ["coefficient"]}
    with pytest.warns(dcrm.AccuracyWarning, match="free to shift"):
        whole = dcrm.solve(
            **fields, coefficient=young, thermal_strain=strain, boundary_type=types, size=(9, 4)
        )
        alone = dcrm.solve(
            **fields, coefficient=young[4:], thermal_strain=strain[4:], boundary_type=0, size=(5, 4)
        )
    assert alone.von_mises.max() > 1e-4
    assert distance(whole.stress[:, 4:], alone.stress) < 1e-7


@pytest.mark.parametrize("dim", [2, 3])
def test_gradients_match_finite_differences(dim):
    rng, model = np.random.default_rng(0), dcrm.load("builtin:elasticity" + "3d" * (dim == 3))
    young, strain, change = rng.uniform(1, 3, (3, *[5] * dim))
    t = torch.zeros((), dtype=torch.float64, requires_grad=True)

    def loss(call, t, convert, **options):
        fields = {
            "coefficient": convert(young) + t,
            "thermal_strain": convert(strain) + t * convert(change),
        }
        result = call(**fields, dim=dim, **options)
        return result.energy + (result.stress**2).sum() + (result.reaction**2).sum()

    loss(model, t, torch.tensor, tolerance=1e-9).backward()
    high, low = (loss(dcrm.solve, h, np.array, physics="elasticity") for h in (1e-5, -1e-5))
    assert t.grad.item() == pytest.approx((high - low) / 2e-5, rel=1e-6)


@pytest.mark.parametrize("tolerance", [1e-2, 1e-3, 1e-6])
@pytest.mark.parametrize("dim", [2, 3])
def test_two_phases_expand_as_levins_formula_says(dim, tolerance):
    phases = 1 * (np.random.default_rng(0).uniform(size=(12,) * dim) < 0.4)
    young, ratio, alpha = np.array([[3.0, 200], [0.35, 0.2], [60e-6, 5e-6]])
    cell = {"coefficient": young[phases], "poisson_ratio": ratio[phases], "physics": "elasticity"}
    compliance = np.linalg.inv(dcrm.effective(**cell, periodic=True, tolerance=1e-10).effective)
    inverse_bulk = dim * (1 - (dim - 1) * ratio) / young
    delta = 1.0 * (np.arange(len(compliance)) < dim)
    spread = (dim * compliance @ delta - delta * inverse_bulk[0]) / np.diff(inverse_bulk)
    result = dcrm.effective(**cell, expansion=alpha[phases], periodic=True, tolerance=tolerance)
    assert result.converged
    assert distance(result.expansion, alpha[0] * delta + np.diff(alpha) * spread) < tolerance


def test_layers_along_the_axis_expand_by_the_rule_of_mixtures(tmp_path):
    """Their Poisson ratios are zero, so the layers do not interact across the axis."""
    labels = np.zeros((6, 4), np.uint8)
    labels[:, 1:3] = 1
    np.save(path := tmp_path / "bar.npy", labels)
    options = path, "--physics", "elasticity", "--axis", "x", "--sides", "periodic", "--materials"
    cli("effective", *options, "0=70:0:23e-6,1=210:0:11e-6", "-o", tmp_path / "out.json")
    result = json.loads((tmp_path / "out.json").read_text())
    assert (result["effective"], result["expansion"]) == pytest.approx((140, 14e-6))
    assert "no expansion" in refused("effective", *options, "0=70:0:23e-6,1=210:0")


def test_periodic_sides_hold_a_block_from_contracting():
    block = {
        "coefficient": np.ones((4, 3, 5)),
        "physics": "elasticity",
        "axis": 1,
        "expansion": 2.0,
    }
    free, held = (dcrm.effective(**block, sides=s, tolerance=1e-8) for s in ("free", "periodic"))
    assert (free.effective, free.expansion) == pytest.approx((1, 2))
    assert (held.effective, held.expansion) == pytest.approx((0.7 / (1.3 * 0.4), 2 * 1.3 / 0.7))


def test_an_expansion_that_nothing_determines_is_not_made_up():
    strips = np.ones((6, 6))
    strips[:, 2] = 0
    with pytest.warns(dcrm.AccuracyWarning) as caught:
        result = dcrm.effective(
            coefficient=strips, expansion=3.0, physics="elasticity", periodic=True
        )
    assert any("undetermined" in str(item.message) for item in caught)
    np.testing.assert_allclose(result.expansion, [3, np.nan, np.nan], 1e-4)


@pytest.mark.parametrize("bound", ["guaranteed", "estimate"])
@pytest.mark.parametrize("mismatch", [1e-3, 0.0])
def test_a_tolerance_holds_for_the_stress_of_a_body_that_expands_almost_freely(bound, mismatch):
    rng, rollers = np.random.default_rng(0), np.zeros((1, 2, 25, 25))
    rollers[0, 0, 0], rollers[0, 1, :, 0] = 1, 1
    phases = rng.uniform(size=(24, 24)) < 0.5
    body = {"coefficient": 1.0 + 9 * phases, "thermal_strain": 1 + mismatch * phases}
    body |= {"boundary_type": rollers, "cells": ["coefficient"]}
    exact = dcrm.solve(physics="elasticity", **body)
    result = dcrm.load("builtin:elasticity").predict(**body, tolerance=1e-2, bound=bound)
    assert result.converged
    assert np.linalg.norm(result.stress - exact.stress) < 3e-2 * np.linalg.norm(exact.stress) + 1e-5
    assert result.energy == pytest.approx(exact.energy, rel=1e-3, abs=1e-12)
