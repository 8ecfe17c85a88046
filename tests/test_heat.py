"""Convection, a conductivity for each axis, time steps, fluxes and reactions."""

import json
from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import certified, cli, distance, mesh, metrics, refused, seeds, train, untrained
from hypothesis import given, settings

import dcrm
from dcrm._grid.boundary import edge_types
from dcrm._grid.energy.closed_forms import discretise
from dcrm._grid.energy.system import System
from dcrm._grid.grid import sides
from dcrm._grid.intake.arrays import build_problem
from dcrm._solvers.driver import Driver
from dcrm.cases import Cooling
from dcrm.models import BlockMultigrid, MultigridUNet, UNet
from dcrm.physics import Heat, Poisson

pytestmark = pytest.mark.usefixtures("in_a_folder_with_spaces")


def shipped(dim, physics=None):
    return dcrm.load("builtin:poisson" + "3d" * (dim == 3), physics=physics)


def drawn(seed, dim, physics):
    """Everything at once, round a hole whose sides are convective too."""
    rng = np.random.default_rng(seed)
    shape = tuple(rng.integers(6, 9, dim).tolist())
    cells = tuple(n - 1 for n in shape)
    kinds = rng.choice(["dirichlet", "neumann", "convection", "free"], 2 * dim)
    types = edge_types(shape, dict(zip(sides(dim), kinds, strict=True)))
    types[(slice(2, 4),) * dim], mask = 3, np.ones(cells, bool)
    mask[(2,) * dim] = False
    by_cell = rng.uniform() < 0.5
    names = ["coefficient", "coefficient_y", "coefficient_z"][:dim] + ["capacity"] * bool(
        physics.state
    )
    fields = {name: 30 ** rng.uniform(size=cells if by_cell else shape) for name in names}
    fields |= {
        name: rng.normal(size=shape)
        for name in ["source", "boundary", *["previous"] * bool(physics.state)]
    }
    return fields | {
        "film_coefficient": 100 ** rng.uniform(size=shape),
        "boundary_type": types,
        "mask": mask,
        "cells": names * by_cell,
        "size": rng.uniform(0.5, 2, dim),
    }


def test_nafems_t4_from_the_command_line():
    boundary = np.zeros((61, 101))
    boundary[:, 0] = 100
    np.savez("plate.npz", boundary=boundary, size=(0.6, 1))
    options = "--constants", "coefficient=52,film_coefficient=750", "-o", "out.npz", "--edges"
    for command in (["solve"], ["predict", "builtin:poisson", "--tolerance", "1e-4"]):
        cli(*command, "plate.npz", *options, "left=free,right=convection,top=convection")
        assert np.load("out.npz")["solution"][0, -1, 20] == pytest.approx(18.25, abs=0.05)


@pytest.mark.parametrize("dim", [2, 3])
def test_convection_is_of_second_order_where_it_meets_a_flux(dim):
    """u = exp(x + 2 y - z) with conductivities 1, 3, 2. Nothing but the film holds it."""
    errors, slopes, along = [], np.array([1, 2, -1][:dim]), np.array([1, 3, 2][:dim])
    for n in (9, 17, 33):
        exact = np.exp(np.tensordot(slopes, mesh((n,) * dim), 1))
        types, boundary = np.zeros((2, *exact.shape))
        # The flux through the top is given, and each other side's film suits its own outward flux.
        h, ambient = np.zeros(exact.shape), np.zeros(exact.shape)
        share = np.zeros(exact.shape)
        for k, (side, nodes) in enumerate(sides(dim).items()):
            outward = (2 * (k % 2) - 1) * (along * slopes)[k // 2] * exact[nodes]
            if side == "top":
                types[nodes], boundary[nodes] = np.maximum(types[nodes], 2), outward
            else:
                types[nodes], h[nodes] = 3, 5
                ambient[nodes] += exact[nodes] + outward / 5
                share[nodes] += 1
        boundary = np.where(types == 3, ambient / np.maximum(share, 1), boundary)
        fields = dict(zip(["coefficient", "coefficient_y", "coefficient_z"], along, strict=False))
        source = -(along * slopes**2).sum() * exact
        result = dcrm.solve(
            **fields,
            source=source,
            boundary=boundary,
            boundary_type=types,
            film_coefficient=h,
            dim=dim,
        )
        errors.append(distance(result.solution, exact))
    assert np.log2(errors[1] / errors[2]) == pytest.approx(2, abs=0.2)


def test_a_step_is_of_first_order_in_time():
    wave = np.sin(2 * np.pi * mesh((32, 3), periodic=(True, True))[0])
    exact = wave * np.exp(-0.02 * 3 / 2 * (64 * np.sin(np.pi / 32)) ** 2)
    fields = {"previous": wave, "coefficient": 3, "capacity": 2, "periodic": True}
    coarse, fine = (
        distance(dcrm.solve(physics=Heat(time_step=0.02 / n), steps=n, **fields).solution, exact)
        for n in (20, 40)
    )
    assert coarse / fine == pytest.approx(2, abs=0.05)


def test_an_insulated_body_keeps_the_heat_of_its_cells():
    capacity, previous = np.random.default_rng(0).uniform(1, 9, (2, 6, 5))
    fields = {"capacity": capacity, "previous": previous, "cells": ["capacity", "previous"]}
    result = dcrm.solve(physics=Heat(time_step=1e3), steps=4, boundary_type=0, **fields)
    np.testing.assert_allclose(result.solution, np.average(previous, weights=capacity), 1e-9)


@pytest.mark.parametrize("physics", [Poisson(), Heat(time_step=0.05)])
@pytest.mark.parametrize("dim", [2, 3])
@given(seeds)
@settings(max_examples=8)
def test_the_kernels_the_closed_form_and_the_density_agree_and_the_bound_holds(physics, dim, seed):
    fields = drawn(seed, dim, physics)
    exact, problem = dcrm.solve(physics=physics, **fields), build_problem(physics, fields)
    u, system = torch.from_numpy(exact.solution)[None, None], System(physics, problem)
    assert (system.gradient(u) * problem.unknown).abs().max() < 1e-9
    for own in (system, discretise(physics, problem)):
        assert float(own.energy(u)) == pytest.approx(exact.energy, rel=1e-10)
        for name, values in own.derived(u).items():
            assert distance(values[0].squeeze(0), exact[name]) < 1e-9, name
    for tolerance in (None, 1e-3):
        result = shipped(dim, physics).predict(**fields, tolerance=tolerance)
        error = torch.from_numpy(result.solution)[None, None] - u
        squares = [-(v * system.hessian(u).subtract_from(0 * v, v)).sum() for v in (error, u)]
        assert (squares[0] / squares[1]).sqrt() <= result.error_bound <= (tolerance or 0.2)


@pytest.mark.parametrize(("dim", "network"), [(2, MultigridUNet), (3, BlockMultigrid)])
def test_the_compiled_cycles_are_the_networks(dim, network):
    fields = drawn(1, dim, physics := Heat(time_step=0.05))
    fields["coefficient_y"] *= 100
    operator = untrained(physics, fields, network, cycles=2)._operator
    system = discretise(physics, build_problem(physics, fields))
    compiled = certified(system, network=operator.network, bound="none")["solution"]
    assert distance(compiled, operator(system)) < 1e-5


def test_a_walls_flux_and_heat_flow():
    """Two layers in series with a film: the flux is the difference over the resistances' sum."""
    types, boundary = (
        edge_types((9, 4), {"left": "dirichlet", "right": "convection"}),
        np.zeros((9, 4)),
    )
    boundary[0], boundary[-1] = 320, 290
    wall = {"coefficient": np.repeat([[2.0], [0.5]], 4, 0) * np.ones(3), "cells": ["coefficient"]}
    result = dcrm.solve(
        **wall, boundary=boundary, boundary_type=types, film_coefficient=4, size=(1, 3)
    )
    flux = 30 / (0.5 / 2 + 0.5 / 0.5 + 1 / 4)
    np.testing.assert_allclose(result.flux - [[[flux]], [[0]]], 0, atol=1e-9)
    assert result.reaction.sum(1) == pytest.approx([3 * flux, *[0] * 7, -3 * flux])


@pytest.mark.parametrize(
    "physics", ["poisson", "elasticity", "neo_hookean", "p_laplacian.PLaplacian"]
)
@pytest.mark.parametrize("tolerance", [1e-2, 1e-5])
def test_reactions_balance_the_sources(physics, tolerance, example):
    coefficient, types = 100 ** np.random.default_rng(0).uniform(size=(33, 21)), np.zeros((33, 21))
    solid, types[0] = physics in ("elasticity", "neo_hookean"), 1
    fields = {
        "coefficient": coefficient,
        "boundary_type": types,
        "source": [0.1, -0.1] if solid else 0.1,
    }
    if not solid:
        types[-1], fields["film_coefficient"] = 3, 2
    reaction = dcrm.solve(physics=physics, tolerance=tolerance, **fields).reaction
    assert reaction.sum((-2, -1)) == pytest.approx(-np.array(fields["source"]), rel=tolerance)


def test_a_users_energy_takes_convection(example):
    """With p = 2 it is conduction, on multilinear cells, whose solution is linear here."""
    from p_laplacian import PLaplacian

    types, ambient = (
        edge_types((9, 5), {"left": "convection", "right": "convection"}),
        mesh((9, 5))[0],
    )
    result = dcrm.solve(
        physics=PLaplacian(p=2.0), boundary=ambient, boundary_type=types, film_coefficient=2
    )
    np.testing.assert_allclose(result.solution, 0.25 + ambient / 2, 1e-9)


@pytest.mark.parametrize("dim", [2, 3])
def test_gradients_match_finite_differences(dim):
    fields, rng = drawn(3, dim, physics := Heat(time_step=0.05)), np.random.default_rng(0)
    names = [
        name
        for name, values in fields.items()
        if name != "size" and np.asarray(values).dtype == float and np.size(values)
    ]
    tensors = {name: torch.tensor(fields[name], requires_grad=True) for name in names}
    result = shipped(dim, physics)(**fields | tensors, steps=2, tolerance=1e-9)
    weights = {
        k: rng.normal(size=result[k].shape) for k in ("solution", "energy", "flux", "reaction")
    }
    sum((result[k] * torch.tensor(w)).sum() for k, w in weights.items()).backward()
    for name in names:
        change = rng.normal(size=fields[name].shape)
        high, low = (
            dcrm.solve(physics=physics, steps=2, **fields | {name: fields[name] + h * change})
            for h in (1e-5, -1e-5)
        )
        slope = sum(((high[k] - low[k]) * w).sum() for k, w in weights.items()) / 2e-5
        assert (tensors[name].grad.numpy() * change).sum() == pytest.approx(slope, rel=1e-4), name


def test_a_rollout_sets_each_sample_up_once_and_writes_its_times(monkeypatch, capsys):
    fields = Cooling(resolution=9, physics=Heat()).sample(2, np.random.default_rng(0))
    np.savez("start.npz", **fields)
    cycle, calls = Driver._cycle, []
    monkeypatch.setattr(Driver, "_cycle", lambda *given: calls.append(0) or cycle(*given))
    monkeypatch.setattr("sys.stderr.isatty", lambda: True)
    heat = "--physics", "heat", "--parameters", "time_step=0.25", "--steps", 3, "--tolerance", 1e-7
    cli("predict", "builtin:poisson", "start.npz", *heat, "-o", "out.vtk")
    assert len(calls) == 2
    assert "step" in capsys.readouterr().err
    index = json.loads(Path("out.vtk.series").read_text())["files"]
    assert [(own["time"], Path(own["name"]).exists()) for own in index] == [
        (t, True) for t in (0.25, 0.5, 0.75)
    ]
    cli("predict", "builtin:poisson", "start.npz", *heat, "-o", "out.npz")
    u = fields["previous"]
    for _ in range(3):
        u = dcrm.solve(physics=Heat(time_step=0.25), **fields | {"previous": u}).solution
    assert distance(np.load("out.npz")["solution"], u) < 1e-6


@pytest.mark.parametrize("scheme", ["volumes", "nodes"])
@pytest.mark.parametrize("dim", [2, 3])
def test_layers_give_the_two_means_of_each_axis_conductivity(scheme, dim):
    layers = 100 ** np.random.default_rng(0).uniform(size=(dim, 7))
    names = ["coefficient", "coefficient_y", "coefficient_z"]
    fields = {
        k: (own * np.ones((4,) * (dim - 1) + (7,))) for k, own in zip(names, layers, strict=False)
    }
    means = [*layers[:-1].mean(1), 1 / (1 / layers[-1]).mean()]
    tensor = dcrm.effective(**fields, scheme=scheme, periodic=True, field=True)
    np.testing.assert_allclose(tensor.effective, np.diag(means), 1e-6, 1e-9)
    np.testing.assert_allclose(
        tensor.flux.reshape(dim, dim, -1).mean(2), np.diag(means), 1e-6, 1e-9
    )
    for axis, mean in enumerate(means):
        assert dcrm.effective(**fields, scheme=scheme, axis=axis).effective == pytest.approx(
            mean, 1e-6
        )


@pytest.mark.parametrize("along", [(1, 1, 1e-3), (1, 1e-3, 1e-3), (1, 1e3, 1)])
def test_the_cycle_holds_up_at_a_ratio_of_a_thousand(along):
    cells = 10 ** np.random.default_rng(0).uniform(size=(24, 24, 24))
    fields = dict(
        zip(
            ["coefficient", "coefficient_y", "coefficient_z"],
            np.multiply.outer(along, cells),
            strict=True,
        )
    )
    result = dcrm.solve(**fields, source=1, dim=3, tolerance=1e-4)
    assert result.converged
    assert result.iterations < 12


@pytest.mark.parametrize("scheme", ["volumes", "nodes"])
def test_periodic_sides_let_a_path_leave_and_come_back(scheme):
    path = np.zeros((7, 6))
    path[:4, 0] = path[3:, -1] = 1
    with pytest.warns(dcrm.AccuracyWarning, match="No piece"):
        assert dcrm.effective(coefficient=path, axis=0, scheme=scheme).effective == 0
    np.save("path.npy", path)
    cli(
        "effective",
        "path.npy",
        "--axis",
        "x",
        "--sides",
        "periodic",
        "--scheme",
        scheme,
        "--tolerance",
        1e-7,
        "-o",
        "out.json",
    )
    inside = dcrm.effective(coefficient=np.roll(path, 3, 1), axis=0, scheme=scheme, tolerance=1e-7)
    assert json.loads(Path("out.json").read_text())["effective"] == pytest.approx(inside.effective)


@pytest.mark.parametrize(
    ("cells", "axis", "expected"), [("4 3 2", "y", 20), ("4 3 2", "z", 3), ("4 1 6", "y", 3)]
)
def test_a_deck_gives_each_axis_its_permeability(cells, axis, expected):
    """As a plane, a deck of one row has K for its second axis."""
    deck = f"DIMENS\n{cells} /\nPERMX\n24*100 /\nPERMY\n24*20 /\nPERMZ\n24*3 /\n"
    Path("model.grdecl").write_text(deck)
    plane = ["--shape", 4, 6] * (cells == "4 1 6")
    cli("effective", "model.grdecl", *plane, "--axis", axis, "-o", "out.json")
    assert json.loads(Path("out.json").read_text())["effective"] == pytest.approx(expected)


@pytest.mark.parametrize("case", ["heat", "convection"])
@pytest.mark.parametrize("choice", ["method=dcrm", "method=cpinn", "method=data", "model=unet"])
def test_the_cases_train(case, choice, tmp_path):
    run = train(tmp_path / "run", f"case={case}", choice)
    assert metrics(run)["test/rel_l2"] < (2 if choice == "model=unet" else 0.02)


@pytest.mark.parametrize(
    ("physics", "fields", "message"),
    [
        (
            "poisson",
            {"boundary_type": 3 * np.pad(np.zeros((3, 3)), 1, constant_values=1)},
            "no film_coefficient",
        ),
        (
            "poisson",
            {"boundary_type": np.full((5, 5), 3), "film_coefficient": 1},
            r"3 \(convection\).*not on the",
        ),
        (
            "poisson",
            {"boundary_type": edge_types((5, 5), {"top": "convection"}), "film_coefficient": -1},
            "film_coefficient must be zero",
        ),
        (
            "poisson",
            {
                "boundary_type": edge_types((5, 5), {"top": "convection"}),
                "film_coefficient": 0,
                "source": 1,
            },
            "no solution",
        ),
        (
            "elasticity",
            {"boundary_type": edge_types((5, 5), {"top": "convection"})},
            "no meaning for Elasticity",
        ),
        ("poisson", {"coefficient_z": 2}, "coefficient_z is given, and the grid is 2-D"),
        ("poisson", {"coefficient_y": 0}, "coefficient_y must be above zero"),
        ("heat", {"previous": 0, "capacity": 0}, "capacity must be above zero"),
        ("heat", {}, "needs the field 'previous'"),
        ("neo_hookean", {"thermal_strain": 1}, "'thermal_strain' is not a field"),
    ],
)
def test_bad_fields_are_named(physics, fields, message):
    with pytest.raises(dcrm.InputError, match=message):
        dcrm.solve(physics=physics, coefficient=np.ones((5, 5)), **fields)


def test_no_field_is_dropped_in_silence():
    class Own(Poisson):
        def density(self, u, grad, fields):
            return (grad**2).sum((0, 1))

    ones = {"source": np.ones((9, 9))}
    with pytest.raises(dcrm.InputError, match="'coefficient_y' is not a field"):
        dcrm.solve(physics=Own(), coefficient_y=2, **ones)
    with pytest.raises(dcrm.InputError, match="trained with no field coefficient_y"):
        untrained(Poisson(), ones, UNet).predict(coefficient_y=2, **ones)
    with pytest.raises(dcrm.InputError, match="film_coefficient would have no effect"):
        dcrm.solve(film_coefficient=2, **ones)
    with pytest.raises(dcrm.InputError, match="cannot serve Heat"):
        dcrm.load("builtin:elasticity", physics="heat")
    np.savez("in.npz", previous=ones["source"])
    assert "time_step" in refused(
        "solve", "in.npz", "-o", "out.npz", "--physics", "heat", "--parameters", "time_step=0"
    )
