"""Inputs by cell, voids, loose pieces and the optional fields."""

import numpy as np
import pytest
import torch
from helpers import cli, distance, mesh, refused, seeds, train
from hypothesis import given, settings

import dcrm
from dcrm._grid.boundary import edge_types
from dcrm._grid.energy.closed_forms import discretise
from dcrm._grid.intake.arrays import take_in
from dcrm.physics import Elasticity

CELLS = {"cells": ["coefficient"]}


def between_faces(nodes):
    types = edge_types(nodes, {"left": "dirichlet", "right": "dirichlet"})
    return {"boundary_type": types, "boundary": mesh(nodes)[0]}


@pytest.mark.parametrize("shape", [(20, 6), (20, 1, 3)])
def test_a_barrier_one_cell_thick_keeps_its_resistance(shape):
    a = np.ones(shape)
    a[7] = 1e-4
    result = dcrm.solve(
        coefficient=a, **CELLS, **between_faces(tuple(n + 1 for n in shape)), dim=len(shape)
    )
    assert 2 * result.energy == pytest.approx(20 / (19 + 1e4), rel=1e-10)


@pytest.mark.parametrize("options", [["--cell-centred"], ["--cells", "coefficient"]])
def test_the_command_keeps_materials_on_their_cells(options, tmp_path):
    a = np.ones((20, 6))
    a[7] = 1e-4
    np.savez(tmp_path / "in.npz", coefficient=a, source=1.0)
    edges = "--edges", "right=free,top=free,bottom=free"
    cli("solve", tmp_path / "in.npz", "-o", tmp_path / "out.npz", *edges, *options)
    x = (np.arange(20) + 0.5) / 20
    exact = np.cumsum((1 - x) / a[:, 0]) / 20
    np.testing.assert_allclose(np.load(tmp_path / "out.npz")["solution"][0, 1:, 3], exact)


def test_a_point_load_is_not_spread_over_a_volume():
    load = np.zeros((9, 5))
    load[-1] = [1, 2, 2, 2, 1]
    types = edge_types((9, 5), {"left": "dirichlet"})
    result = dcrm.solve(point_load=load, coefficient=4, boundary_type=types, size=(3, 2))
    np.testing.assert_allclose(result.solution, mesh((9, 5), (3, 2))[0], atol=1e-12)
    assert result.energy == pytest.approx(-8 * 3 / 2)


def test_the_half_mbb_beam_has_its_published_compliance():
    types, load = np.zeros((2, 2, 61, 21))
    types[0, 0], types[1, -1, 0], load[1, 0, -1] = 1, 1, -1
    modulus = np.full((60, 20), 1e-9 + 0.5**3 * (1 - 1e-9))
    result = dcrm.solve(
        physics="elasticity",
        coefficient=modulus,
        **CELLS,
        point_load=load,
        boundary_type=types[None],
        size=(60, 20),
    )
    assert -2 * result.energy == pytest.approx(1007.022, abs=1e-3)


def test_an_energy_of_ones_own_sees_a_constant_on_each_cell(example):
    from p_laplacian import PLaplacian

    a = np.tile([1.0, 4.0, 9.0, 16.0], (3, 1)).T
    result = dcrm.solve(
        physics=PLaplacian(delta=1e-7), coefficient=a, **CELLS, **between_faces((5, 4))
    )
    slopes = 1 / np.arange(1, 5)  # a u'^2 is the same in every layer
    np.testing.assert_allclose(np.diff(result.solution[:, 1]), slopes / slopes.sum(), rtol=1e-8)


def test_a_state_by_cell_rolls_out():
    start, periodic = np.full((6, 6), 0.5), (True, True)
    by_cell, nodal = (
        dcrm.solve(physics="allen_cahn", previous=start, periodic=periodic, steps=3, cells=cells)
        for cells in (["previous"], [])
    )
    np.testing.assert_allclose(by_cell.trajectory, nodal.trajectory)
    np.testing.assert_allclose(by_cell.energy, nodal.energy)


def channel_and_pores():
    a = np.zeros((8, 8))
    a[:, :2], a[2, 4], a[4:6, 5:7] = 3, 1, 1
    return {"coefficient": a, **CELLS, **between_faces((9, 9))}


def test_unloaded_pores_are_left_out_and_counted():
    with pytest.warns(dcrm.AccuracyWarning, match="Left out 2 isolated pieces"):
        result = dcrm.solve(**channel_and_pores())
    assert 2 * result.energy == pytest.approx(3 / 4)
    assert not result.solution[:, 3:].any()


def test_a_loaded_pore_and_a_load_in_the_void_are_refused():
    load = np.zeros((2, 9, 9))
    load[1, 5, 6] = 1
    with pytest.raises(dcrm.InputError, match=r"sample 1.* cell \(4, 5\).* carries a load"):
        dcrm.solve(**channel_and_pores(), point_load=load)
    with pytest.raises(dcrm.InputError, match=r"node \(3, 6\), which touches only void"):
        dcrm.solve(**channel_and_pores(), point_load=np.roll(load, -2, 1))


def test_a_body_is_held_against_turning_only_if_it_wraps_round():
    pinned, mask = np.zeros((8, 6)), np.ones((8, 5))
    pinned[2, 2] = 1
    fields = {"source": (0, 1), "boundary_type": pinned, "periodic": (True, False)}
    assert np.abs(dcrm.solve(physics="elasticity", **fields, mask=mask).solution).max() < 10
    for cut in (5, 7):
        with pytest.raises(dcrm.InputError, match="free to shift or turn"):
            dcrm.solve(physics="elasticity", **fields, mask=mask * (np.arange(8) != cut)[:, None])


@pytest.mark.parametrize("dim", [2, 3])
@given(seeds)
@settings(max_examples=25)
def test_a_porous_body_is_noted_as_free_if_its_matrix_is_singular(dim, seed):
    rng = np.random.default_rng(seed)
    periodic = (False, *(rng.uniform(size=dim - 1) < 0.5))
    solid = rng.uniform(size=(7, 6) if dim == 2 else (4, 3, 3)) < 1.1 / dim
    solid[(0,) * dim] = True
    types = edge_types(tuple(np.add(solid.shape, 1) - periodic), {"left": "dirichlet"})
    fields = {"coefficient": 1.0 * solid, "boundary_type": types, "periodic": periodic}
    problem, notes = take_in(Elasticity(), fields | CELLS)
    matrix = discretise(Elasticity(), problem).operator.matrix(problem.unknown[0])
    assert (np.linalg.eigvalsh(matrix.toarray())[0] < 1e-9) == notes["free"]
    assert torch.equal(problem.cells[0, 0, 0] > 0, torch.from_numpy(solid[0]))


def test_a_tolerated_imbalance_is_spread_for_any_density():
    class Own(dcrm.Physics):
        quadrature, shift_invariant = "corners", True
        density = dcrm.physics.Poisson.density

    x, y = mesh((12, 12))
    fields = {"source": np.cos(np.pi * x) * (1 + y) + 0.02, "boundary_type": 0}
    assert (
        distance(dcrm.solve(physics=Own(), **fields).solution, dcrm.solve(**fields).solution) < 1e-9
    )


def test_inputs_of_ones_own_may_have_the_new_names():
    class Own(dcrm.Physics):
        inputs = {"cells": dcrm.Field(), "point_load": dcrm.Field()}  # noqa: RUF012
        quadrature = "corners"

        def density(self, u, grad, fields):
            return fields["cells"][0] * (grad**2).sum((0, 1)) / 2 - fields["point_load"][0] * u[0]

    a, f = np.random.default_rng(0).uniform(1, 2, (2, 6, 5))
    result = dcrm.solve(physics=Own(), cells=a, point_load=f)
    assert distance(result.solution, dcrm.solve(coefficient=a, source=f).solution) < 1e-9


@pytest.mark.parametrize(
    ("fields", "expected"),
    [
        ({"coefficient": np.ones((4, 4)), "source": np.ones((5, 5))}, "must be named in cells"),
        ({"coefficient": np.eye(4)}, "void only if it is given by cell"),
        ({"coefficient": -np.eye(4), **CELLS}, r"is -1 in sample 0 at cell \(0, 0\)"),
        ({"coefficient": np.zeros((4, 4)), **CELLS}, "leaves no cell"),
        ({"source": np.ones((4, 4)), "cells": ["boundary"]}, "cannot be given by cell"),
        ({"source": np.ones((4, 4)), "dim": 4}, "dim must be 2 or 3"),
        ({"source": np.ones((4, 4)), "poisson_ratio": 0.2}, "not a field of Poisson"),
        ({"physics": "elasticity", "poisson_ratio": np.full((4, 4), 0.5)}, "below 0.5"),
    ],
)
def test_bad_fields_are_explained(fields, expected):
    with pytest.raises(dcrm.InputError, match=expected):
        dcrm.solve(**fields)


@pytest.mark.filterwarnings("ignore::dcrm.AccuracyWarning")
def test_a_unet_reads_the_optional_fields_that_it_was_trained_with(unet_run, tmp_path):
    rng = np.random.default_rng(0)
    fields = {
        "point_load": rng.normal(size=(12, 9, 9)),
        "coefficient": rng.uniform(1, 2, (12, 8, 8)),
    }
    np.savez(tmp_path / "in.npz", **fields, **CELLS)
    model = dcrm.load(train(tmp_path / "run", "case=files", f"case.path={tmp_path / 'in.npz'}"))
    one, other = (
        model.predict(**fields | {"point_load": sign * fields["point_load"]}, **CELLS)
        for sign in (1, -1)
    )
    assert distance(one.solution, other.solution) > 0.1

    np.savez(tmp_path / "new.npz", point_load=np.ones((17, 17)))
    arguments = tmp_path / "new.npz", "-o", tmp_path / "out.npz"
    assert "no field point_load" in refused("predict", unet_run, *arguments)
