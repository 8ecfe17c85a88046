"""Load paths, fields that are functions of time, and long runs."""

from typing import ClassVar

import h5py
import numpy as np
import pytest
import torch
from families import trained
from helpers import cli, distance, refused

import dcrm
from dcrm._multigrid import cycles
from dcrm._solvers import path, series
from dcrm.conditions import Film, Fixed, Load
from dcrm.physics import Elasticity, Heat
from scripts import closed_forms
from scripts.closed_forms import STEEL

FACTORS = np.array([0.5, 1, 1, 0, -2])


def block(samples=()):
    rng, types = np.random.default_rng(0), np.full((9, 7), 0)
    types[0], types[-1], types[1:-1, -1] = 1, 2, 3
    loads = {k: rng.normal(size=(*samples, 9, 7)) for k in ("source", "boundary", "point_load")}
    return loads | {"boundary_type": types, "film_coefficient": 3.0, "coefficient": 2.0}


def sheared(**more):
    """A square, by a traction that yields it at a factor of 1."""
    strength = STEEL["yield_stress"] / 3**0.5
    sides = [
        Load(side, per_area=[0, sign * strength]) for side, sign in (("left", -1), ("right", 1))
    ]
    conditions = [Fixed("bottom"), Load("top", per_area=[strength, 0]), *sides]
    return STEEL | {"mask": np.ones((3, 3)), "conditions": conditions} | more


@pytest.mark.parametrize("samples", [(), (3,)])
@pytest.mark.parametrize("tolerance", [None, 1e-7])
def test_a_linear_law_follows_its_factors(samples, tolerance):
    unit = dcrm.solve(**block(samples))
    result = dcrm.solve(**block(samples), load_path=FACTORS, tolerance=tolerance)
    for name, steps in (("solution", result.trajectory), ("reaction", result.reaction)):
        assert distance(steps, FACTORS[:, None, None] * unit[name][..., None, :, :]) < 1e-6
    assert np.all(result.converged)
    assert not np.any(result.stalled)


def test_conditions_a_thermal_strain_and_the_surface_follow_the_factor():
    r = np.hypot(*np.mgrid[-1:1:17j, -1:1:17j])
    ends = [Fixed("left", [0.01, 0]), Load("right", total=[1, 0])]
    plate = {
        "physics": Elasticity(),
        "distance": 0.4 - r,
        "thermal_strain": 0.1,
        "conditions": ends,
    }
    unit, result = (dcrm.solve(**plate, load_path=given) for given in (None, [1, -3]))
    assert distance(result.surface_stress, -3 * unit.surface_stress) < 1e-8
    assert distance(result.resultants, np.multiply.outer([1, -3], unit.resultants)) < 1e-8


def test_a_users_loads_are_read_off_the_density():
    class Hanging(dcrm.Physics):
        inputs: ClassVar = {name: dcrm.Field() for name in ("mass", "gravity", "bed", "slope")}

        def density(self, u, grad, f):
            stored = (grad**2).sum((0, 1)) / 2 + f["bed"][0] * u[0] ** 2 + f["slope"][0] * 0
            return stored - f["mass"][0] * f["gravity"][0] * u[0]

    fields = {"physics": Hanging(), "mass": np.full((7, 7), 2), "gravity": 9, "bed": 5, "slope": 1}
    unit = dcrm.solve(**fields).solution
    assert distance(dcrm.solve(**fields, load_path=[3]).trajectory, 3 * unit[None]) < 1e-10


def test_a_law_that_cannot_be_probed_has_its_source_scaled():
    class Graded(dcrm.Physics):
        grades = torch.linspace(1, 2, 36).reshape(6, 6)

        def density(self, u, grad, f):
            return self.grades * (grad**2).sum((0, 1)) / 2 - f["source"][0] * u[0]

    given = {"physics": Graded(), "source": np.ones((7, 7))}
    with pytest.warns(UserWarning, match="runs in torch"):
        unit, result = (dcrm.solve(**given, load_path=factors) for factors in (None, [3]))
    assert distance(result.solution, 3 * unit.solution) < 1e-10


def test_a_users_input_named_load_path_stays_a_field():
    class Named(dcrm.Physics):
        inputs: ClassVar = {"load_path": dcrm.Field(), "lower": dcrm.Field()}

        def density(self, u, grad, f):
            return f["lower"][0] * (grad**2).sum((0, 1)) / 2 - f["load_path"][0] * u[0]

        quadrature = "corners"

    found = dcrm.solve(physics=Named(), load_path=np.ones((7, 7)), lower=2).solution
    assert distance(found, dcrm.solve(source=np.ones((7, 7)), coefficient=2).solution) < 1e-10


def test_nafems_t3_takes_one_call():
    result = dcrm.solve(**closed_forms.nafems_t3(320))
    assert result.solution[40, 0] == pytest.approx(36.60, abs=0.1)


def test_functions_of_time_and_factors_equal_a_loop_of_steps():
    heat, u, steps = Heat(time_step=0.1), np.ones((2, 9, 5)) * [[[1]], [[2]]], []

    def air(t):
        return [Film("top", 2 + t, ambient=t), Fixed("left", 1)]

    given = {"physics": heat, "source": 3.0}
    result = dcrm.solve(**given, previous=u, conditions=air, capacity=np.exp, load_path=[1, 1, 1])
    for t in (0.1, 0.2, 0.3):
        steps.append(
            u := dcrm.solve(**given, previous=u, conditions=air(t), capacity=np.exp(t)).solution
        )
    assert distance(result.trajectory, np.stack(steps, 1)) < 1e-10


def test_a_gradient_flows_through_a_path_and_a_function_of_time():
    def loss(rate):
        given = {
            "previous": torch.zeros(7, 5).double(),
            "source": lambda t: rate * t if t > 1 else 1.0,
        }
        return dcrm.Solver("heat")(**given, load_path=[1, 2, -1]).trajectory.square().sum()

    assert torch.autograd.gradcheck(loss, torch.tensor(2.0, requires_grad=True).double())


def test_a_surrogate_follows_a_path():
    model, given = dcrm.load("builtin:poisson"), block()
    exact = dcrm.solve(**given, load_path=FACTORS).trajectory
    assert distance(model.predict(**given, load_path=FACTORS).trajectory, exact) < 0.05
    refined = model.predict(**given, load_path=FACTORS, tolerance=1e-6)
    assert distance(refined.trajectory, exact) < 1e-5
    assert refined.error_bound[[0, 1, 2, 4]].max() <= 1e-6


def test_a_path_keeps_its_hierarchy(monkeypatch):
    built, set_up = [], cycles.Galerkin.set_up
    monkeypatch.setattr(cycles.Galerkin, "set_up", lambda *given: built.append(set_up(*given)))
    dcrm.solve(**block(), load_path=FACTORS, tolerance=1e-6)
    assert len(built) == 1
    factors = np.linspace(0.1, 1.1, 11)
    assert dcrm.solve(
        physics="plasticity", **sheared(), load_path=factors, tolerance=1e-3
    ).converged
    assert len(built) < 1 + len(factors) / 2


def test_a_step_that_fails_is_cut_and_gives_the_same_answer(monkeypatch):
    types, tip = np.zeros((2, 1, 2, 9, 5))
    types[:, :, 0], types[:, 1, -1], tip[:, 1, -1] = 1, 1, 0.05
    given = {"physics": "plasticity", "boundary_type": types, "boundary": tip, "tolerance": 1e-6}
    parts, between = [], path.loads.between
    monkeypatch.setattr(path.loads, "between", lambda *a: parts.append(a[2]) or between(*a))
    whole = dcrm.solve(**given, **STEEL, load_path=[1, -1])
    assert not parts
    failures, step = iter([True, True]), dcrm.Solver._step

    def failing(solver, system, request):
        if system.problem.boundary.min() < 0 and next(failures, False):
            raise path.NoEquilibrium("No minimum.")
        return step(solver, system, request)

    monkeypatch.setattr(dcrm.Solver, "_step", failing)
    cut = dcrm.solve(**given, **STEEL, load_path=[1, -1])
    assert parts == [0.5, 0.75]
    assert distance(cut.stress, whole.stress) < 1e-5


def test_one_sample_that_stalls_leaves_the_others_whole():
    given = sheared(hardening=0.0, yield_stress=np.full((2, 4, 4), 250.0) * [[[1]], [[2]]])
    with pytest.warns(dcrm.AccuracyWarning, match=r"Sample 0's step 2 of 3.*0\.9\d* and 1\.0"):
        result = dcrm.solve(physics="plasticity", **given, load_path=[0.5, 1.4, 0.1])
    assert result.stalled.tolist() == [True, False]
    assert np.isfinite(result.trajectory).all((2, 3, 4)).tolist() == [[1, 0, 0], [1, 1, 1]]
    with pytest.warns(dcrm.AccuracyWarning, match="Sample 0's step 1 of 1"):
        result = dcrm.solve(physics="plasticity", **given, load_path=[1.4])
    assert np.isfinite(result.solution).all((1, 2, 3)).tolist() == [False, True]


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"load_path": []}, "a finite factor for each step"),
        ({"load_path": [1, np.nan]}, "a finite factor for each step"),
        ({"load_path": 2}, "a finite factor for each step"),
        ({"load_path": [1, 2], "steps": 3}, "has 2 steps, not 3"),
        ({"steps": 3}, "give a load_path"),
        ({"source": lambda t: np.ones((int(4 + t), 5)), "steps": 2}, "At step 2"),
        ({"physics": "heat", "previous": lambda t: 0}, "carried from step to step"),
    ],
)
def test_a_wrong_path_is_refused(given, message):
    with pytest.raises(dcrm.InputError, match=message):
        dcrm.solve(**{"source": np.ones((5, 5))} | given)


def test_a_long_run_goes_to_a_file_and_gives_the_same(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.savez("in.npz", **block((2,)))
    files, made = [], series.tempfile.TemporaryFile
    monkeypatch.setattr(series.tempfile, "TemporaryFile", lambda **k: files.append(k) or made(**k))
    held = dcrm.solve(**block((2,)), load_path=FACTORS)
    assert not files
    for module in ("dcrm._solvers.series", "dcrm._files.writers"):
        monkeypatch.setattr(f"{module}.IN_MEMORY", 100)
    monkeypatch.setattr("dcrm._files.writers._PIECE", 1100)
    streamed = dcrm.solve(**block((2,)), load_path=FACTORS)
    assert len(files) == 3
    assert all(np.array_equal(held[name], streamed[name]) for name in held)
    for name in ("out.npz", "out.h5"):
        cli("solve", "in.npz", "--load-path", "0.5,1,1", "0", "-2", "-o", name)
    with h5py.File("out.h5") as file:
        for written in (file, np.load("out.npz")):
            assert distance(written["trajectory"][()], held.trajectory) < 1e-12
    assert sorted(p.name for p in tmp_path.iterdir()) == ["in.npz", "out.h5", "out.npz"]
    monkeypatch.setattr("shutil.disk_usage", lambda _: type("Full", (), {"free": 9}))
    assert "Take fewer" in refused("solve", "in.npz", "--load-path", "1,2", "-o", "never.npz")


def test_the_command_writes_the_steps_before_the_limit_load_and_exits_with_3(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    types, pull = np.zeros((2, 1, 2, 4, 4))
    types[:, 0, 0], types[:, 1, 0, 0], types[:, 0, -1], pull[:, 0, -1] = 1, 1, 2, 250
    np.savez("in.npz", boundary_type=types, boundary=pull, coefficient=2e5, yield_stress=250)
    words = ["solve", "in.npz", "--physics", "plasticity", "--load-path", "0.5,1.1,1.2,1.3", "-o"]
    for name in ("out.npz", "out.vti"):
        with pytest.raises(
            SystemExit
        ) as stop:  # in plane strain, the limit is 2 over the root of 3
            cli(*words, name)
        assert stop.value.code == 3
    written = np.load("out.npz")
    assert written["stress"][0, :, 0, 1, 1] == pytest.approx([125, 275])
    assert written["state_plastic_strain"].shape == (1, 6, 4, 3, 3)
    assert sorted(p.name for p in tmp_path.glob("out_*")) == ["out_0001.vti", "out_0002.vti"]


class Shear(dcrm.Family):
    physics, test_samples = dcrm.physics.Plasticity(), 8
    parameters: ClassVar = {"strength": (200, 300), "hardening": (1e4, 3e4)}
    strains = np.array([0.005, 0.01, -0.01])

    def fields(self, strength, hardening):
        y = np.mgrid[0:1:3j, 0:1:3j][1]
        given = {"boundary": [y, 0 * y], "load_path": self.strains, "coefficient": 2.6e5}
        return given | {"yield_stress": strength, "hardening": hardening}

    def quantities(self, result):
        return {"curve": result.stress[:, 2, 1, 1]}


@pytest.mark.filterwarnings("ignore:The target of")
def test_a_family_with_a_load_path_learns_its_curve_from_solves(tmp_path, capsys):
    model = dcrm.load(trained(tmp_path, "model.solves=24", "trainer.max_steps=1", case=Shear()))
    assert "It trains on solves" in capsys.readouterr().out
    curve = model.evaluate(strength=260, hardening=2e4).curve
    flows = (3**0.5 * 1e5 * Shear.strains[:2] - 260) / 3.2e5
    assert curve[:2] == pytest.approx((260 + 2e4 * flows) / 3**0.5, rel=0.01)
    solved = model.predict(strength=260, hardening=2e4, tolerance=1e-6, family=Shear())
    assert curve == pytest.approx(solved.curve, rel=0.01)
    with pytest.raises(dcrm.InputError, match="only a solve can check"):
        model.predict(strength=260, hardening=2e4, family=Shear())
    for override, message in (("method=dcrm", "method=data"), ("model=multigrid", "model=modes")):
        with pytest.raises(dcrm.InputError, match=message):
            dcrm.train(override, "logger=none", case=Shear(), output=tmp_path / override[:5])
