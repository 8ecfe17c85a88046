"""Large deformations, and the safeguards and refinement that any strong nonlinearity gets."""

import json
import warnings
from dataclasses import dataclass
from functools import partial

import felupe
import numpy as np
import pytest
import safetensors
import safetensors.torch
import torch
from helpers import cli, distance, mesh, metrics, random_fields, refused, seeds, train, untrained
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import brentq
from scipy.special import ellipk

import dcrm
from dcrm._grid.energy.closed_forms import discretise
from dcrm._grid.intake.arrays import build_problem
from dcrm._support.line_search import step_length
from dcrm.cases import Hyperelastic, Parametric
from dcrm.models import MultigridUNet
from dcrm.physics import Elasticity, NeoHookean

RUBBER = NeoHookean()
pytestmark = pytest.mark.filterwarnings("ignore::dcrm.AccuracyWarning")


def patterns(resolution, count=2, seed=0, **options):
    return dict(
        Hyperelastic(resolution=resolution, **options).sample(count, np.random.default_rng(seed))
    )


def gentle(seed, **options):
    """Any boundary types, masks and periodic axes, under loads that invert no cell."""
    fields = random_fields(seed, RUBBER, **options)
    return fields | {name: 0.005 * fields[name] for name in ("source", "boundary")}


@pytest.mark.parametrize("shape", [(7, 6), (4, 5, 3)])
def test_the_reference_agrees_with_felupe(shape):
    dim, rng = len(shape), np.random.default_rng(0)
    young, move = rng.uniform(1, 30, [n - 1 for n in shape]), np.array([0.2, 0.4, -0.1])[:dim]
    types, boundary = np.zeros(shape), np.zeros((dim, *shape))
    types[:, [0, -1]], boundary[:, :, -1] = 1, move.reshape(dim, *[1] * (dim - 1))
    fields = {"coefficient": young, "cells": ["coefficient"], "boundary_type": types, "dim": dim}
    ours = dcrm.solve(physics="neo_hookean", boundary=boundary, **fields)

    cells = (felupe.Rectangle if dim == 2 else felupe.Cube)(n=shape)
    region = (felupe.RegionQuad if dim == 2 else felupe.RegionHexahedron)(cells)
    field = felupe.FieldContainer(
        [(felupe.FieldPlaneStrain if dim == 2 else felupe.Field)(region, dim=dim)]
    )
    nodes = tuple(np.rint(cells.points * (np.array(shape) - 1)).astype(int).T)
    modulus = young[tuple(np.array(nodes).T[cells.cells].min(1).T)]
    lam, mu = modulus * 0.3 / (1.3 * 0.4), modulus / 2.6
    # Its own law has another term for the volume, so that is left out and ours added.
    shear = felupe.NeoHookeCompressible(mu=mu + lam / 2) & felupe.Material(
        lambda x: [lam / 2 * (felupe.math.det(x[0]) * felupe.math.cof(x[0]) - x[0]), None],
        lambda x: [lam / 2 * _volume_tangent(x[0])],
    )
    solid, top = felupe.SolidBody(shear, field), cells.points[:, 1] == 1
    for share in (0.25, 0.5, 0.75, 1):
        held = {
            "bottom": felupe.Boundary(field[0], fy=0),
            "top": felupe.Boundary(field[0], fy=1, value=np.tile(share * move, (top.sum(), 1))),
        }
        dof0, dof1 = felupe.dof.partition(field, held)
        ext0 = felupe.dof.apply(field, held, dof0)
        result = felupe.newtonraphson(
            items=[solid], dof0=dof0, dof1=dof1, ext0=ext0, tol=1e-11, verbose=0
        )
    assert distance(ours.solution[:, *nodes].T, field[0].values) < 1e-8
    assert distance(ours.reaction[:, *nodes].T, result.fun.reshape(-1, dim)) < 1e-7


def _volume_tangent(f):
    """The derivative of J cof F - F."""
    cofactor, identity = felupe.math.cof(f), np.eye(3).reshape(3, 3, 1, 1)
    both = 2 * felupe.math.dya(cofactor, cofactor) - felupe.math.cdya_il(cofactor, cofactor)
    return both - felupe.math.cdya_ik(identity, identity)


@pytest.mark.parametrize("dim", [2, 3])
def test_a_uniform_deformation_has_the_laws_energy_stress_and_forces(dim):
    f = np.eye(3)
    f[:dim, :dim] += np.array([[0.5, 0.3, 0.1], [-0.2, -0.1, 0.0], [0.2, 0.1, 0.2]])[:dim, :dim]
    points = np.stack(mesh((5, 4, 3)[:dim]))
    u = np.einsum("ij,j...->i...", (f - np.eye(3))[:dim, :dim], points)
    result = dcrm.solve(physics=NeoHookean(poisson_ratio=0.25), coefficient=5, boundary=u, dim=dim)
    lam, mu, j = 2, 2, np.linalg.det(f)
    psi = mu / 2 * ((f * f).sum() - 3 - 2 * np.log(j)) + lam / 2 * ((j * j - 1) / 2 - np.log(j))
    cauchy = mu / j * (f @ f.T - np.eye(3)) + lam / 2 * (j - 1 / j) * np.eye(3)
    deviator = cauchy - np.trace(cauchy) / 3 * np.eye(3)
    voigt = ([0, 1, 0], [0, 1, 1]) if dim == 2 else ([0, 1, 2, 1, 0, 0], [0, 1, 2, 2, 2, 1])
    assert result.energy == pytest.approx(psi)
    np.testing.assert_allclose(
        result.stress.T, np.broadcast_to(cauchy[voigt], result.stress.T.shape)
    )
    np.testing.assert_allclose(result.von_mises, np.sqrt(1.5 * (deviator**2).sum()))
    piola = np.einsum("i...,j...->ij...", result.reaction, points).reshape(dim, dim, -1).sum(2)
    np.testing.assert_allclose(piola, (j * cauchy @ np.linalg.inv(f).T)[:dim, :dim])


def test_small_strains_give_linear_elasticity():
    fields = patterns(9, contrast=10)
    fields["boundary"] *= 1e-7
    linear = dcrm.solve(physics=Elasticity(plane="strain"), **fields)
    for result in (
        dcrm.solve(physics=RUBBER, **fields),
        untrained(RUBBER, fields).predict(**fields, tolerance=1e-7),
    ):
        for name in ("solution", "stress", "energy"):
            assert distance(result[name], linear[name]) < 1e-5


@settings(max_examples=6)
@given(seeds, st.sampled_from([2, 3]), st.booleans())
def test_the_convex_tangent_of_a_stretched_body_is_its_hessian(seed, dim, by_cell):
    fields = gentle(seed, dim=dim, by_cell=by_cell, samples=1)
    system = discretise(RUBBER, build_problem(RUBBER, fields))
    u = 0.02 * torch.stack(system.grid.coordinates())[None] * (not any(system.grid.periodic))
    torch.testing.assert_close(system.convex_hessian(u).weights, system.hessian(u).weights)


@settings(max_examples=10)
@given(seeds, st.booleans())
def test_the_compiled_network_equals_torch(seed, by_cell):
    fields = gentle(seed, by_cell=by_cell, samples=1)
    if seed % 3 == 0:
        fields = patterns((140, 5) if seed % 2 else (4, 140), 1, seed)
    options = {"cycles": 3, "reuse": 2, "blend": 0.4, "coarsest": 3 + seed % 3 * 3}
    surrogate = untrained(RUBBER, fields, **options)
    expected = surrogate._operator(discretise(RUBBER, build_problem(RUBBER, fields)))
    bare = surrogate.predict(**fields, bound="none")
    assert distance(bare.solution.ravel(), expected.ravel()) < 1e-4


@dataclass
class Barrier(dcrm.Physics):
    """Its domain is slopes below 2."""

    def density(self, u, grad, fields):
        return -(4 - (grad**2).sum((0, 1))).log() - fields["source"][0] * u[0]


@settings(max_examples=10)
@given(seeds, st.sampled_from(["barrier", "rubber", "rubber 3-D"]))
def test_no_cycle_raises_the_energy_or_leaves_its_domain_whatever_the_weights(seed, kind):
    rng = np.random.default_rng(seed)
    physics, fields = Barrier(), {"source": 30 * rng.normal(size=(2, 9, 8))}
    if kind != "barrier":
        physics, fields = (
            RUBBER,
            patterns(5 if "3" in kind else 9, seed=seed, dim=2 + ("3" in kind)),
        )
        fields["dim"] = 2 + ("3" in kind)
    wild = torch.from_numpy(rng.normal(size=(4, 2)) + np.array([1, 0]))
    system = discretise(physics, build_problem(physics, fields))
    energies = [system.energy(system.first_guess()).numpy()]
    for cycles in range(1, 5):
        surrogate = untrained(physics, fields, cycles=cycles)
        surrogate._operator.network.mixing.copy_(wild[:cycles])
        energies.append(surrogate.predict(**fields, bound="none").energy)
    assert (np.diff(energies, axis=0) <= 1e-7 * np.abs(energies[0])).all()
    assert (energies[-1] < energies[0]).all()


def test_a_step_is_kept_cut_turned_round_or_dropped():
    def parabola(t):
        return (t - 0.01) ** 2 if t < 0.5 else np.nan

    assert step_length(lambda t: (t - 0.9) ** 2, 0.81, 1.8) == 1
    assert step_length(parabola, 1e-4, 0.02) == pytest.approx(0.01)
    assert 0.022 < step_length(lambda t: t**6 * 1e6 - t, 0, 1) < 0.06  # the lowest is at 0.044
    assert step_length(lambda t: (t + 1) ** 2, 1, -2) == -1
    assert step_length(lambda t: 2.0, 1, 1) == step_length(parabola, 1, np.nan) == 0


@pytest.mark.parametrize("p", [1.5, 3, 6])
def test_the_p_laplacian_is_predicted_and_refined(p, example):
    from p_laplacian import PLaplacian

    fields = Parametric(resolution=17).sample(2, np.random.default_rng(0))
    exact = dcrm.solve(physics=PLaplacian(p), **fields).solution
    surrogate = untrained(PLaplacian(p), fields, cycles=12)
    assert distance(surrogate.predict(**fields).solution, exact) < 0.01
    refined = surrogate.predict(**fields, tolerance=1e-9)
    assert "error_bound" not in refined
    assert (refined.relative_residual <= 1e-9).all()
    assert distance(refined.solution, exact) < 1e-6


@pytest.mark.parametrize("dim", [2, 3])
def test_a_grip_whose_first_guess_inverts_cells_is_still_solved(dim):
    shape = (7, 9, 3)[:dim]
    types, boundary = np.zeros(shape), np.zeros((dim, *shape))
    types[:, 0] = types[2:5, -1] = 1
    boundary[1, 2:5, -1] = -0.15
    fields = {"boundary": boundary, "boundary_type": types, "dim": dim}
    system = discretise(RUBBER, build_problem(RUBBER, fields))
    assert not system.energy(system.first_guess()).isfinite()
    surrogate = untrained(RUBBER, fields, cycles=8)
    exact = dcrm.solve(physics=surrogate.physics, **fields)
    assert distance(surrogate.predict(**fields).solution, exact.solution) < 0.03
    assert distance(surrogate.predict(**fields, tolerance=1e-8).solution, exact.solution) < 1e-6


def test_a_block_pressed_through_its_floor_is_refused():
    fields = patterns(4, 1, stretch=(-1.2, -1.2))
    for solve in (untrained(RUBBER, fields).predict, partial(dcrm.solve, physics=RUBBER)):
        with pytest.raises(dcrm.InputError, match="inside out"):
            solve(**fields)


# With no lateral contraction, plane strain has a beam's bending stiffness, E h^3 / 12.
CORK = NeoHookean(poisson_ratio=0.0)
LENGTH = 20


def cantilever(factor, sideways=0.0):
    """Return a column with a free top, under multiples of Euler's load along and across it."""
    types, forces = np.zeros((5, 121)), np.zeros((2, 5, 121))
    types[:, 0] = 1
    euler = np.pi**2 / 12 / (2 * LENGTH) ** 2
    forces[:, :, -1] = euler * np.outer([sideways, -factor], [1, 2, 2, 2, 1]) / 8
    return {"boundary_type": types, "point_load": forces, "size": (1, LENGTH)}


def elastica(factor):
    """Return the tip's deflection over the length, at that multiple of Euler's load."""
    if factor <= 1:
        return 0.0
    parameter = brentq(lambda m: (2 * ellipk(m) / np.pi) ** 2 - factor, 0, 1 - 1e-12)
    return 2 * parameter**0.5 / ellipk(parameter)


@pytest.mark.parametrize("sideways", [0.0, 1e-4, -1e-4])
@pytest.mark.parametrize("factor", [0.95, 1.5, 5, 12])
def test_a_cantilever_buckles_as_the_elastica_towards_any_side_load(factor, sideways):
    tip = dcrm.solve(physics=CORK, **cantilever(factor, sideways)).solution[0, 2, -1] / LENGTH
    assert tip == pytest.approx(np.copysign(elastica(factor), sideways), abs=0.005)


@pytest.mark.parametrize("tolerance", [None, 1e-3])
def test_a_load_path_buckles_stays_on_its_side_and_straightens_again(tolerance):
    factors = [0.9, 1.5, 2, 1.4, 0.5, 0]
    result = dcrm.solve(physics=CORK, **cantilever(1), load_path=factors, tolerance=tolerance)
    tips = result.trajectory[:, 0, 2, -1] / LENGTH
    assert result.converged
    assert tips * np.sign(tips[1]) == pytest.approx([*map(elastica, factors)], abs=0.01)


@pytest.mark.parametrize("tolerance", [None, 0.03, 1e-6])
@pytest.mark.parametrize("predicts", [False, True])
def test_a_clamped_column_bows_by_the_length_that_it_has_to_spare(predicts, tolerance):
    types, boundary = np.zeros((5, 121)), np.zeros((2, 5, 121))
    types[:, [0, -1]], euler = 1, np.pi**2 / 3 / LENGTH**2  # the strain at which it buckles
    fields = {"boundary_type": types, "boundary": boundary, "size": (1, LENGTH)}
    solve = untrained(CORK, fields).predict if predicts else partial(dcrm.solve, physics=CORK)
    for factor in (0.9, 2):
        boundary[1, :, -1] = -LENGTH * factor * euler
        with warnings.catch_warnings(record=True, action="always") as caught:
            result = solve(**fields, tolerance=tolerance)
        bow = 2 * LENGTH / np.pi * (max(0, factor - 1) * euler) ** 0.5
        assert result.solution[0, 2, 60] == pytest.approx(bow, rel=0.03, abs=1e-6)
        assert result.get("converged", True)
        assert any("one of several" in str(w.message) for w in caught) == (factor > 1)


def test_a_struts_effective_stress_levels_off_at_eulers_load():
    image, euler = np.zeros((80, 8)), np.pi**2 / 3 / 20**2
    image[:, 2:6] = 1
    strains = -euler * np.array([0.5, 1.5, 3])
    curve = dcrm.effective(coefficient=image, physics=CORK, axis=0, grips="clamped", strain=strains)
    assert curve.converged
    assert -2 * curve.mean_stress.ravel() / euler == pytest.approx([0.5, 1, 1], rel=0.06)


def test_a_buckled_columns_gradient_equals_finite_differences():
    fields, solver = cantilever(1.5), dcrm.Solver(CORK)
    forces, factor = torch.tensor(fields.pop("point_load")), torch.tensor(1.0, dtype=torch.float64)

    def tip(factor):
        return solver(**fields, point_load=factor * forces).solution[0, 2, -1]

    expected = (tip(factor + 1e-4) - tip(factor - 1e-4)) / 2e-4
    (found,) = torch.autograd.grad(tip(factor.requires_grad_()), factor)
    assert found.item() == pytest.approx(expected.item(), rel=1e-5)


@pytest.mark.parametrize("tolerance", [None, 1e-3])
@pytest.mark.parametrize("physics", ["poisson", "elasticity"])
def test_the_mean_of_a_periodic_solution_has_no_gradient(physics, tolerance):
    rng = np.random.default_rng(0)
    source = rng.normal(size=(17, 17) if physics == "poisson" else (2, 17, 17))
    source -= source.mean((-2, -1), keepdims=True)
    coefficient = torch.tensor(rng.uniform(1, 2, (17, 17)), requires_grad=True)
    fields = {"coefficient": coefficient, "source": source, "periodic": True}
    dcrm.Solver(physics)(**fields, tolerance=tolerance).solution.sum().backward()
    assert coefficient.grad.abs().max() < 1e-14


@dataclass
class Well(dcrm.Physics):
    """Zero is a saddle point. Its minima are near 1 and -1, or it has none if `wall` is 0."""

    wall: float = 1.0

    def density(self, u, grad, fields):
        well = self.wall * u[0] ** 4 / 4 - u[0] ** 2 / 2 + 1 / 4
        return (grad**2).sum((0, 1)) / 1000 + well - fields["source"][0] * u[0]


@pytest.mark.parametrize(("source", "side"), [(0.0, 1), (1e-170, 1), (-1e-8, -1)])
def test_a_double_well_leaves_its_saddle_point(source, side):
    result = dcrm.solve(physics=Well(), source=np.full((17, 17), source))
    assert result.solution[8, 8] == pytest.approx(side, abs=1e-3)


def test_a_saddle_point_with_no_minimum_beside_it_is_no_answer():
    physics, fields = Well(wall=0.0), {"source": np.zeros((9, 9))}
    with pytest.raises(dcrm.InputError, match=r"unstable.*bounded below"):
        dcrm.solve(physics=physics, **fields)
    with pytest.warns(dcrm.AccuracyWarning, match="no stable minimum"):
        assert not untrained(physics, fields).predict(**fields, tolerance=1e-3).converged


def test_a_unet_and_a_time_step_are_refined_too():
    physics = dcrm.physics.AllenCahn(epsilon=0.1)
    fields = {"previous": np.random.default_rng(0).uniform(-1, 1, (9, 9)), "periodic": True}
    result = untrained(physics, fields, dcrm.models.UNet).predict(**fields, tolerance=1e-9, steps=2)
    assert distance(result.solution, dcrm.solve(physics=physics, steps=2, **fields).solution) < 1e-8


def test_a_model_of_format_1_takes_its_steps_unguarded(tmp_path, example):
    from p_laplacian import PLaplacian

    fields = {"source": np.full((9, 9), 10.0)}
    bare = fields | {"bound": "none"}
    bold = untrained(PLaplacian(4), fields, cycles=1, safeguard=False)
    bold.save(path := tmp_path / "old.safetensors")
    with safetensors.safe_open(path, "pt") as file:
        description = json.loads(file.metadata()["dcrm"]) | {"format_version": 1}
    description["model"]["arguments"] = {"cycles": 1, "hidden": 8, "bottom": 8}
    tensors = safetensors.torch.load(path.read_bytes())
    safetensors.torch.save_file(tensors, path, {"dcrm": json.dumps(description)})
    energy = dcrm.load(path, trust_code=True).predict(**bare).energy
    assert energy == bold.predict(**bare).energy
    assert energy > untrained(PLaplacian(4), fields, cycles=1).predict(**bare).energy
    assert MultigridUNet(RUBBER).safeguard


@pytest.mark.parametrize("method", ["dcrm", "cpinn", "data"])
def test_the_case_trains_and_its_model_serves_the_command(method, tmp_path):
    small = "case.resolution=9", "model.cycles=4", "model.bottom=8", "case.test_samples=2"
    run = train(
        tmp_path / "run", "case=hyperelastic", f"method={method}", *small, "trainer.max_steps=3"
    )
    assert metrics(run)["test/rel_l2"] < 0.1
    np.savez(tmp_path / "in.npz", **patterns(12))
    cli("predict", run, tmp_path / "in.npz", "-o", tmp_path / "a.npz", "--tolerance", 1e-8)
    cli("solve", tmp_path / "in.npz", "-o", tmp_path / "b.npz", "--physics", "neo_hookean")
    for name in ("solution", "stress", "reaction", "energy"):
        assert distance(*(np.load(tmp_path / f"{k}.npz")[name] for k in "ab")) < 1e-6
    assert "ONNX cannot hold" in refused("export", run, "-o", tmp_path / "model.onnx")
