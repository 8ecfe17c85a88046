"""Solids in 3-D: the matrix-free network, grips, singular problems, and solving to a tolerance."""

import copy
import json
from unittest import mock

import numpy as np
import pytest
import skfem
import torch
from helpers import certified, cli, distance, metrics, random_fields, refused, seeds, train
from hypothesis import given, settings
from hypothesis import strategies as st
from mooney_rivlin import MooneyRivlin
from scipy import ndimage
from skfem.helpers import ddot, sym_grad, trace

import dcrm
from dcrm._api.effective import gradient
from dcrm._grid.energy.closed_forms import discretise
from dcrm._grid.grid import Grid
from dcrm._grid.intake import footprint
from dcrm._grid.intake.arrays import build_problem
from dcrm._multigrid import aggregates, cycles
from dcrm._multigrid.coarsening import coarsening, mapped
from dcrm._multigrid.hierarchy import elastic_cells
from dcrm._solvers import preconditioner
from dcrm._support import memory
from dcrm.models._operator import Operator
from dcrm.physics import Elasticity, NeoHookean, Poisson
from scripts import media


@pytest.fixture
def no_factorisation(monkeypatch):
    monkeypatch.setattr(preconditioner, "_LARGEST_CUT", 0)


def blobs(shape, seed=0, soft=0.0):
    noise = ndimage.gaussian_filter(
        np.random.default_rng(seed).normal(size=shape), 1.5, mode="wrap"
    )
    return np.where(noise < np.quantile(noise, 0.6), 1.0, soft)


def tensile_test(young, ratio, size, axis, grips):
    """By scikit-fem, and a least-squares solve that free motions do not trouble."""
    mesh = (skfem.MeshQuad if young.ndim == 2 else skfem.MeshHex).init_tensor(
        *(np.linspace(0, side, n + 1) for side, n in zip(size, young.shape, strict=True))
    )
    basis = skfem.Basis(mesh, skfem.ElementVector(mesh.elem()), intorder=3)
    cell = tuple((mesh.p[:, mesh.t].mean(1).T / size * young.shape).astype(int).T)
    e, nu = young[cell][:, None], ratio[cell][:, None]
    lam, mu = e * nu / (1 + nu) / (1 - (young.ndim - 1) * nu), e / (2 + 2 * nu)

    @skfem.BilinearForm
    def form(u, v, _):
        return lam * trace(sym_grad(u)) * trace(sym_grad(v)) + 2 * mu * ddot(
            sym_grad(u), sym_grad(v)
        )

    matrix, u, free = form.assemble(basis).toarray(), basis.zeros(), np.ones(basis.N, bool)
    for grip, end in zip(grips, (0, size[axis]), strict=True):
        face = basis.nodal_dofs[:, np.isclose(mesh.p[axis], end)]
        u[face[axis]], free[face if grip == "clamped" else face[axis]] = end, False
    u[free] = np.linalg.lstsq(matrix[free][:, free], -(matrix @ u)[free], 1e-12)[0]
    return u @ matrix @ u / np.prod(size)


@pytest.mark.parametrize("factorises", [False, True])
@given(seeds, st.sampled_from([2, 3]), st.sampled_from([0, 0.3, 0.6]))
@settings(max_examples=12)
def test_a_tensile_test_agrees_with_scikit_fem_whatever_is_loose(factorises, seed, dim, voids):
    rng = np.random.default_rng(seed)
    shape, axis = rng.integers(2, 7 if dim == 3 else 14, dim), int(rng.integers(dim))
    young = rng.uniform(1, 9, shape) * (rng.uniform(size=shape) >= voids)
    np.moveaxis(young, axis, -1)[(0,) * (dim - 1)] = 1
    ratio, size = rng.choice([0.1, 0.4], shape), shape * rng.uniform(1, 2, dim)
    grips = rng.choice(["sliding", "clamped"], 2).tolist()
    fields = {"coefficient": young, "poisson_ratio": ratio, "size": size, "grips": grips}
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(preconditioner, "_LARGEST_CUT", 2500 * factorises)
        patch.setattr(preconditioner, "_WINDOW", 2)
        result = dcrm.effective(physics="elasticity", axis=axis, tolerance=1e-10, **fields)
    expected = tensile_test(young, ratio, size, axis, grips)
    assert result.effective == pytest.approx(expected, rel=1e-7)
    assert result.get("lower", 0) <= expected * (1 + 1e-11)


def test_the_field_of_a_uniform_block_is_a_stretch_about_its_first_corner():
    result = dcrm.effective(
        coefficient=np.ones((5, 6, 7)), physics="elasticity", axis=1, field=True, tolerance=1e-10
    )
    strains = np.reshape([-0.3, 1, -0.3], (3, 1, 1, 1))
    np.testing.assert_allclose(result.solution, strains * (np.indices((5, 6, 7)) + 0.5), atol=1e-3)
    np.testing.assert_allclose(result.flux.mean((1, 2, 3)), np.eye(6)[1], atol=1e-5)


def test_grips_on_the_command_line(tmp_path):
    np.save(image := tmp_path / "block.npy", young := blobs((6, 5, 4), soft=0.1))
    command = "effective", image, "--physics", "elasticity", "--axis", "x", "--grips"
    cli(*command, "clamped", "sliding", "-o", tmp_path / "out.json", "--dim", 3)
    record = json.loads((tmp_path / "out.json").read_text())
    assert record["grips"] == ["clamped", "sliding"]
    expected = tensile_test(young, 0 * young + 0.3, np.array(young.shape), 0, record["grips"])
    assert record["lower"] <= expected <= record["upper"]
    assert "grips must be sliding" in refused(*command, "glued")
    assert "tensile test" in refused("effective", image, "--axis", "x", "--grips", "clamped")


def test_the_bone_gives_calculix_modulus(shared, tmp_path):
    options = "--materials", "0=0,1=18000:0.3", "--axis", "x", "--grips", "clamped", "sliding"
    bone, out = shared / "ciclope" / "bone100.tiff", tmp_path / "out.json"
    cli("effective", bone, "--physics", "elasticity", *options, "-o", out)
    assert json.loads(out.read_text())["effective"] == pytest.approx(1585.285, rel=1e-3)


@given(st.lists(st.integers(3, 20), min_size=3, max_size=3), st.booleans())
@settings(max_examples=20)
def test_transfers_keep_lines_and_means_and_are_transposes(shape, periodic):
    step = coarsening(grid := Grid((*shape[:2], shape[2] + 1), (), (periodic, False, False)))
    line = mapped(step.coarse.coordinates()[2] + 1, step.prolong)
    torch.testing.assert_close(line, grid.coordinates()[2] + 1, rtol=1e-6, atol=0)
    fine, coarse, cells = (
        torch.rand(s).double() for s in (grid.shape, step.coarse.shape, grid.cells)
    )
    pairs = fine * mapped(coarse, step.prolong), coarse * mapped(fine, step.restrict)
    assert pairs[0].sum() == pytest.approx(pairs[1].sum())
    assert mapped(cells, step.average).mean() == pytest.approx(cells.mean())


@pytest.mark.parametrize("seed", range(6))
def test_the_compiled_network_equals_torch(seed):
    physics, network = Elasticity(), dcrm.load("builtin:elasticity3d")._operator.network
    fields = random_fields(seed, physics, 30, dim=3, by_cell=seed % 2)
    if seed > 3:
        held = np.zeros((18, 16, 17))
        held[[0, -1]] = 1
        young = blobs((17, 15, 16), soft=0.1)
        young[3:9, 4:7] *= seed - 4
        fields = {
            "coefficient": young,
            "poisson_ratio": 0.1 + young / 4,
            "dim": 3,
            "boundary": np.stack([held.cumsum(0)] * 3) / 9,
        }
        fields |= {"boundary_type": held, "cells": ["coefficient", "poisson_ratio"]}
    system = discretise(physics, build_problem(physics, fields))
    expected = Operator(physics, copy.deepcopy(network).double())(system)
    assert distance(certified(system, network=network, bound="none")["solution"], expected) < 1e-4


@pytest.mark.parametrize("count", [1, 3, 8])
def test_sweeps_that_follow_the_loop_wait_for_every_cell(count, monkeypatch):
    def predicted():
        fields = {"coefficient": blobs((21, 12, 17)), "physics": "elasticity", "axis": 0}
        return dcrm.effective(**fields, tolerance=None, field=True).solution

    whole = predicted()
    monkeypatch.setattr("dcrm._compiler.cells._PIECE", 7)
    monkeypatch.setattr("dcrm._support.threads.WORTHWHILE", 0)
    monkeypatch.setattr(torch, "get_num_threads", lambda: count)
    assert distance(predicted(), whole) < 1e-4


@pytest.mark.parametrize(
    "load", [{"axis": 0}, {"periodic": True}, {"axis": 0, "size": (1, 1, 3)}], ids=str
)
def test_prime_sides_take_as_few_steps_as_powers_of_two(load, no_factorisation):
    young = blobs((32, 32, 32), soft=0.1)
    even, prime = (
        dcrm.effective(coefficient=cells, physics="elasticity", **load).iterations
        for cells in (young, young[:31, :29, :23])
    )
    assert prime <= 1.5 * even <= 1.5 * (36 if "periodic" in load else 12)


@pytest.mark.parametrize("soft", [0, 1e-5])
def test_fibres_take_fewer_steps_with_aggregates(soft, monkeypatch, no_factorisation):
    def tensile(cells):
        result = dcrm.effective(coefficient=cells, physics="elasticity", axis=0)
        assert result.converged
        return result

    made, of, mat = [], aggregates.RigidAggregates.of, np.maximum(media.fibres(32, 3), soft)
    monkeypatch.setattr(
        aggregates.RigidAggregates, "of", lambda *given: made.append(of(*given)) or made[-1]
    )
    tensile(1 - blobs((24, 24, 24)).clip(max=1) * (np.indices((24,) * 3)[0] < 3))
    assert not made
    quick = tensile(mat)
    monkeypatch.setattr(aggregates, "_BYTES", memory.available())
    slow = tensile(mat)
    assert [own is None for own in made] == [False, True]
    assert quick.effective == pytest.approx(slow.effective, rel=1e-3)
    assert quick.iterations < 0.6 * slow.iterations


@given(seeds)
@settings(max_examples=6)
def test_aggregates_remove_any_error_that_their_modes_can_make(seed):
    rng = np.random.default_rng(seed)
    shape, periodic = rng.integers(3, 15, 3), tuple(rng.uniform(size=3) < 0.4)
    grid = Grid(tuple(shape + ~np.array(periodic)), tuple(rng.uniform(1, 2, 3) * shape), periodic)
    modulus = np.float32(blobs(shape, seed, soft=0.02))
    cells = elastic_cells(Elasticity(), grid, modulus, np.float32(rng.uniform(0, 0.4, shape)))
    free = np.float32(rng.uniform(size=(3, *grid.shape)) < 0.9)
    with mock.patch.multiple(aggregates, _BULKY=1, _WEIGHT=1, _SHIFT=1e-10):
        space = aggregates.RigidAggregates.of(cells, free)
        error, left, forces = np.zeros((3, *free.shape), np.float32)
        space.correct(rng.standard_normal(free.shape, np.float32), error)
        energy, left[...] = cells.product(forces, error), error
        space.correct(forces, left)
    assert not error[free == 0].any()
    assert cells.product(forces, left) < 1e-6 * energy


def test_float32_gives_the_answer_and_gives_way_where_it_cannot(monkeypatch, no_factorisation):
    types, body = [], gradient.Body
    monkeypatch.setattr(gradient, "Body", lambda *a: types.append(np.dtype(a[2])) or body(*a))
    stiff = np.ones((12, 9, 10))
    stiff[5] = 1e-12
    for young, expected in ((blobs((21, 19, 17)), ["float32"]), (stiff, ["float32", "float64"])):
        fields = {"coefficient": young, "physics": "elasticity", "axis": 0}
        monkeypatch.setattr(footprint, "_LARGE", np.inf)
        exact = dcrm.effective(**fields).effective
        monkeypatch.setattr(footprint, "_LARGE", 0)
        types.clear()
        assert dcrm.effective(**fields).effective == pytest.approx(exact, rel=1e-3)
        assert types == expected


@pytest.mark.parametrize(
    "physics", [Poisson(), Elasticity(), NeoHookean(), MooneyRivlin()], ids=str
)
def test_solve_stops_at_a_tolerance_with_a_fair_estimate(physics, monkeypatch, no_factorisation):
    monkeypatch.delattr(cycles.Galerkin, "set_up")  # a solid of the user's is known for one too
    held, move = np.zeros((2, 1, physics._count_components(3), 14, 12, 13))
    held[:, :, [0, -1]], move[:, 0, -1] = 1, 0.2
    fields = {"coefficient": blobs((13, 11, 12), soft=0.1), "cells": ["coefficient"], "dim": 3}
    fields |= {"boundary_type": held, "boundary": move}
    exact = dcrm.solve(physics=physics, **fields)
    assert "error_estimate" not in exact
    system, truth = (
        discretise(physics, build_problem(physics, fields)),
        torch.tensor(exact.solution),
    )
    truth = truth.reshape(move.shape)
    hessian = system.hessian(truth)
    for tolerance in (1e-2, 1e-5):
        result = dcrm.solve(physics=physics, tolerance=tolerance, **fields)
        error = torch.tensor(result.solution).reshape(move.shape) - truth
        top, bottom = ((v * hessian.subtract_from(0 * v, v)).sum() for v in (error, truth))
        assert result.error_estimate <= tolerance
        assert result.error_estimate == pytest.approx((top / bottom).sqrt().item(), rel=0.3)
        assert result.error_estimate > tolerance / 1000


def test_the_command_takes_a_tolerance(tmp_path):
    np.savez(given := tmp_path / "in.npz", source=np.ones((20, 20)))
    cli("solve", given, "-o", tmp_path / "out.npz", "--tolerance", 1e-3)
    assert 0 < np.load(tmp_path / "out.npz")["error_estimate"] <= 1e-3
    assert "at least" in refused("solve", given, "-o", tmp_path / "no.npz", "--tolerance", 0)


def test_the_case_trains_without_a_solver(tmp_path, monkeypatch):
    monkeypatch.delattr("dcrm._solvers.conjugate_gradients.ConjugateGradients.run")
    small = "case.resolution=7", "trainer.max_steps=2", "monitor.errors=false"
    run = train(tmp_path / "run", "case=porous_solid", *small)
    assert metrics(run)["steps"] == 2
    assert dcrm.load(run)._operator.network.relaxation.all()
    assert "ONNX cannot hold" in refused("export", run, "-o", tmp_path / "model.onnx")
