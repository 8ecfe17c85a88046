"""State at the quadrature points, reduced terms and plasticity."""

import json
import warnings
from typing import ClassVar

import h5py
import numpy as np
import pytest
import torch
from helpers import cli, distance, refused

import dcrm
from dcrm._compiler import laws
from dcrm._grid.energy.closed_forms import discretise
from dcrm._grid.intake.arrays import build_problem
from dcrm._solvers import history
from dcrm._solvers.driver import Driver
from dcrm._solvers.functional import CompiledFunctional, Functional
from dcrm._solvers.newton_krylov import NewtonKrylov
from dcrm._support.errors import NoEquilibrium
from dcrm.conditions import Fixed, Load
from dcrm.physics import Elasticity, Plasticity
from scripts import closed_forms
from scripts.closed_forms import STEEL
from scripts.stress import paths
from scripts.stress.return_map import Body

MU = STEEL["coefficient"] / 2.6
PHASES = {0: (70e3, 0.3, 150, 1500), 1: (400e3, 0.2)}
DISC = (np.hypot(*np.mgrid[-1:1:10j, -1:1:10j]) < 0.6).astype(int)


def beam(**more):
    """Clamped on the left, and bent past yield by its other end."""
    types, tip = np.zeros((2, 1, 2, 9, 5))
    types[:, :, 0], types[:, 1, -1], tip[:, 1, -1] = 1, 1, 0.02
    return {"physics": "plasticity", "boundary_type": types, "boundary": tip} | STEEL | more


class Maxwell(dcrm.Physics):
    """A flux that relaxes: a spring and a dashpot in series, by backward Euler."""

    inputs: ClassVar = {"flow": dcrm.Field(default=0.0, components=2, history=True)}
    time_step = 0.25

    def density(self, u, grad, fields):
        return ((grad[0] - fields["flow"]) ** 2).sum(0) / (2 + 2 * self.time_step)

    @dcrm.update
    def relax(self, u, grad, fields):
        return {"flow": (fields["flow"] + self.time_step * grad[0]) / (1 + self.time_step)}


def ramp():
    return {"boundary": np.mgrid[0:1:5j, 0:1:4j][0]}


@pytest.mark.parametrize("tolerance", [None, 1e-4])
def test_a_bar_that_is_loaded_held_unloaded_and_reversed_follows_the_closed_form(tolerance):
    stresses = [200, 300, *[300] * 6, 0, -280, -340, 0]
    result = dcrm.solve(**closed_forms.bar(), load_path=stresses, tolerance=tolerance)
    strains, exact = result.trajectory[:, 0, -1].mean((1, 2)), closed_forms.bar_strains(stresses)
    np.testing.assert_allclose(strains, exact, atol=(tolerance or 1e-10) * exact.max())
    assert np.ptp(strains[1:8]) <= (tolerance or 1e-10) * strains[1]
    np.testing.assert_allclose(result.resultants[:, 0, 0], -np.array(stresses), atol=0.03)
    assert result.equivalent_plastic_strain[-1] == pytest.approx(90 / 4000, rel=1e-3)
    assert result.surface_von_mises.max() < 0.1


def test_a_tube_stalls_at_its_limit_pressure_and_keeps_the_steps_before():
    factors = [0.5, 0.9, 0.98, 1.02, 1.5]
    with pytest.warns(dcrm.AccuracyWarning, match=r"Step 4 of 5.*limit load") as caught:
        result = dcrm.solve(**closed_forms.tube(24), load_path=factors, tolerance=1e-4)
    assert not any("not reached" in str(each.message) for each in caught)
    assert result.stalled
    assert not result.converged
    assert len(result.trajectory) == len(result.stress) == 3
    assert np.array_equal(result.solution, result.trajectory[-1])
    pressure = 0.98 * closed_forms.LIMIT_PRESSURE
    assert result.resultants[-1, 2] == pytest.approx([pressure] * 2, rel=1e-3)
    assert result.surface_von_mises.max() == pytest.approx(250, rel=0.01)
    with pytest.raises(dcrm.InputError, match=r"Step 1 of 1.*limit load"):
        dcrm.solve(**closed_forms.tube(24), load_path=[1.3], tolerance=1e-4)


def test_a_bent_beam_holds_its_force_and_its_state_starts_the_next_call():
    whole = dcrm.solve(**beam(), load_path=[1, 1, 1, 0.2, -1])
    forces = whole.reaction[0, :, 1, -1].sum(-1)
    assert forces[1:3] == pytest.approx([forces[0]] * 2, rel=1e-9)
    first = dcrm.solve(**beam(), load_path=[1])
    kept = {name: values.copy() for name, values in first.state.items()}
    rest = dcrm.solve(**beam(), **first.state, load_path=[0.2, -1])
    assert distance(rest.stress[0], whole.stress[0, 3:]) < 1e-8
    assert all(np.array_equal(kept[name], first.state[name]) for name in kept)
    assert distance(dcrm.solve(**beam(), load_path=[0.2, -1]).stress[0], rest.stress[0]) > 0.01
    with pytest.raises(dcrm.InputError, match=r"result.state\['plastic_strain'\]"):
        dcrm.solve(**beam(), plastic_strain=first.plastic_strain[0, -1])


def test_a_command_starts_from_the_state_that_it_wrote(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    fields = beam()
    words = "--physics", fields.pop("physics"), "--load-path"
    np.savez("in.npz", **fields)
    cli("solve", "in.npz", *words, "1", "-o", "first.npz")
    state = {k: v for k, v in np.load("first.npz").items() if k.startswith("state_")}
    np.savez("next.npz", **fields, **state)
    keys = ",".join(f"{key.removeprefix('state_')}={key}" for key in state)
    cli("solve", "next.npz", "--keys", keys, *words, "0.2", "-o", "last.npz")
    whole = dcrm.solve(**beam(), load_path=[1, 0.2])
    assert distance(np.load("last.npz")["stress"][:, 0], whole.stress[:, 1]) < 1e-8


def test_a_first_state_may_be_a_constant_or_by_cell():
    hardened = dcrm.solve(**beam(yield_stress=290.0)).stress
    by_cell = {
        "equivalent_plastic_strain": np.full((8, 4), 0.01),
        "cells": "equivalent_plastic_strain",
    }
    for given in ({"equivalent_plastic_strain": 0.01}, by_cell):
        assert distance(dcrm.solve(**beam(**given)).stress, hardened) < 1e-9
    sheared = dcrm.solve(physics=Maxwell(), **ramp(), flow=[0, 2])
    assert sheared.flux[:, 2, 1] == pytest.approx([-0.8, 1.6])


@pytest.mark.parametrize("seed", range(12))
def test_random_paths_agree_with_an_independent_return_map(seed):
    verdict = paths.trial(paths.draw(seed, "plasticity", 2))
    assert verdict.outcome in ("right", "refused"), verdict.note


def test_the_judge_of_paths_notices_a_state_that_is_not_kept(monkeypatch):
    trip = paths.draw(0, "plasticity", 2)
    trip.values[:, -1], trip.fixed[:, -1], trip.bounds = 0.1 * trip.spacing[0], True, {}
    trip.factors = np.array([1.0, 0.0])
    assert paths.trial(trip).outcome == "right"
    monkeypatch.setattr(history.History, "advance", lambda *_: None)
    assert paths.trial(trip).outcome == "wrong"


@pytest.mark.parametrize("part", [False, True])
def test_the_compiled_loops_equal_torch_with_a_state_and_a_reduced_term(part):
    rng = np.random.default_rng(0)
    fields = closed_forms.tube(12) if part else beam()
    fields.pop("physics")
    cells = (12, 12) if part else (8, 4)
    fields["plastic_strain"] = 1e-3 * rng.normal(size=(6, 4, *cells))
    system = discretise(Plasticity(), build_problem(Plasticity(), fields))
    u, v = 2e-4 * rng.normal(size=(2, *system.problem.boundary.shape[1:]))
    found = []
    for functional in (Functional(system), CompiledFunctional(system)):
        energy = functional.evaluate(u, residual := np.empty_like(u))
        functional.tangent(u).defect(None, v, product := np.empty_like(u))
        numbers = np.array([energy, functional.work(u)])
        found.append([numbers, residual, product, *functional.measures(u).values()])
    assert max(map(distance, *found)) < 1e-12
    if not part:
        diagonals = np.empty((2, *u.shape))
        Functional(system).tangent(u).diagonal(diagonals[0])
        CompiledFunctional(system).tangent(u).diagonal(diagonals[1])
        assert distance(*diagonals) < 1e-12


def test_a_law_with_history_that_softens_is_still_tested_for_stability(monkeypatch):
    class Softening(Maxwell):
        def density(self, u, grad, fields):
            return (1 + ((grad[0] - fields["flow"]) ** 2).sum(0)).log()

    probes, probe = [], NewtonKrylov.is_unstable
    monkeypatch.setattr(NewtonKrylov, "is_unstable", lambda self: probes.append(0) or probe(self))
    dcrm.solve(**beam(), load_path=[1, 0])
    assert not probes
    with pytest.warns(dcrm.AccuracyWarning, match="unstable"):
        dcrm.solve(physics=Softening(), **ramp(), load_path=[0.1, 3], tolerance=1e-6)


def test_a_reduced_term_cures_locking():
    class Whole(dcrm.Physics):
        components, inputs = 2, {}

        def bulk(self, u, grad, fields):
            return 1e4 * (grad[0, 0] + grad[1, 1]) ** 2 / 2

        def density(self, u, grad, fields):
            return ((grad + grad.transpose(0, 1)) ** 2).sum((0, 1)) / 4 + self.bulk(u, grad, fields)

    class Reduced(Whole):
        bulk = dcrm.reduced(lambda *given: Whole.bulk(*given))

        def density(self, u, grad, fields):
            return ((grad + grad.transpose(0, 1)) ** 2).sum((0, 1)) / 4

    ends = [Fixed("left"), Load("right", total=[0, 1])]
    strip = {"mask": np.ones((48, 6)), "size": (8, 1), "conditions": ends}
    with warnings.catch_warnings(action="ignore"):
        tips = [dcrm.solve(physics=law(), **strip).solution[1, -1, 3] for law in (Whole, Reduced)]
    timoshenko = 8**3 / (3 * 4 / 12) + 8 / (5 / 6)  # the plane-strain modulus is 4 G
    assert tips[0] < 0.1 * timoshenko
    assert tips[1] == pytest.approx(timoshenko, rel=0.05)


def test_a_subclass_of_a_built_in_law_keeps_its_reduced_term():
    class Gel(Elasticity):
        @dcrm.reduced
        def bulk(self, u, grad, fields):
            return 3 * (grad[0, 0] + grad[1, 1]) ** 2 / 2

    x, y = np.mgrid[0:1:5j, 0:1:5j]
    plain, stiffer = (dcrm.solve(physics=law(), boundary=[x, y]) for law in (Elasticity, Gel))
    assert stiffer.energy - plain.energy == pytest.approx(6)
    assert stiffer.stress[0] - plain.stress[0] == pytest.approx(np.full((5, 5), 6))


@pytest.mark.parametrize("tolerance", [None, 1e-6])
def test_a_linear_law_with_history_relaxes_at_its_rate(tolerance, monkeypatch):
    monkeypatch.setattr(history, "next_state", None)  # the compiled update serves
    result = dcrm.solve(physics=Maxwell(), **ramp(), steps=4, tolerance=tolerance)
    np.testing.assert_allclose(result.flux[:, 0, 2, 1], -(1.25 ** -np.arange(1, 5.0)), rtol=1e-6)
    assert result.state["flow"].shape == (2, 4, 4, 3)
    assert result.flow.shape == (4, 2, 5, 4)


def test_a_state_that_is_named_stress_does_not_replace_the_stress():
    class Counting(Elasticity):
        inputs: ClassVar = {**Elasticity.inputs, "stress": dcrm.Field(default=0.0, history=True)}

        @dcrm.update
        def count(self, u, grad, fields):
            return {"stress": fields["stress"] + 7}

    given = {"physics": Counting(), "coefficient": np.ones((4, 4))}
    assert dcrm.effective(**given, axis=0, strain=[1, 2]).mean_stress == pytest.approx([1, 2], 1e-3)
    ends = [
        Fixed("left", components="x"),
        Fixed("bottom", components="y"),
        Load("right", total=[1, 0]),
    ]
    result = dcrm.solve(**given, conditions=ends, load_path=[1, 2])
    assert result.surface_stress[:, 0] == pytest.approx(2)
    assert (result.state["stress"] == 14).all()


def test_a_curve_is_nan_from_a_strain_with_no_equilibrium_on(monkeypatch):
    answer = Driver.__call__

    def failing(driver, system, request):
        if system.problem.mean_gradient.max() > 0.0045:
            raise NoEquilibrium("No minimum.")
        return answer(driver, system, request)

    monkeypatch.setattr(Driver, "__call__", failing)
    with pytest.warns(dcrm.AccuracyWarning, match="No equilibrium was found at the strain 0.006"):
        result = dcrm.effective(
            DISC, materials=PHASES, physics="plasticity", axis=0, strain=[0.004, 0.006, 0.002]
        )
    assert np.isnan(result.mean_stress).tolist() == [False, True, True]
    assert not result.converged


def test_an_update_that_cannot_be_traced_runs_in_torch():
    class Outside(Maxwell):
        def relax(self, *given):  # it stays an update, though it is not marked again
            return {"flow": torch.tensor(Maxwell.relax(self, *given)["flow"].numpy())}

    with pytest.warns(UserWarning, match="update cannot be compiled"):
        result = dcrm.solve(physics=Outside(), **ramp(), steps=3)
    assert result.flux[-1, 0, 2, 1] == pytest.approx(-(1.25**-3))


def test_a_law_with_history_that_runs_in_torch_gives_the_same(monkeypatch):
    compiled = dcrm.solve(**beam(), load_path=[1, -0.5])
    monkeypatch.setattr(laws.Law, "compiles_for", lambda *_: False)
    assert distance(dcrm.solve(**beam(), load_path=[1, -0.5]).stress, compiled.stress) < 1e-8


@pytest.mark.parametrize(
    ("update", "message"),
    [
        (lambda grad, flow: {"flow": grad[0, 0]}, r"returned flow with shape .* not that of"),
        (lambda grad, flow: {"flwo": flow}, r"history fields \['flow'\].*\['flwo'\]"),
        (lambda grad, flow: flow, "must return a dict"),
        (lambda grad, flow: {"flow": flow + grad.mean()}, "update is not pointwise"),
        (lambda grad, flow: {"flow": flow / flow}, "update is not finite"),
    ],
)
def test_a_wrong_update_is_refused(update, message):
    law = type("Wrong", (Maxwell,), {"relax": lambda _, u, g, f: update(g, f["flow"])})
    with pytest.raises(dcrm.InputError, match=message):
        dcrm.solve(physics=law(), **ramp(), steps=2)


def test_history_with_no_update_and_softening_are_refused():
    forgetful = type(
        "Forgetful",
        (dcrm.Physics,),
        {k: vars(Maxwell)[k] for k in ("inputs", "density", "time_step")},
    )
    with pytest.raises(dcrm.InputError, match=r"@dcrm\.update"):
        dcrm.solve(physics=forgetful(), **ramp())
    with pytest.raises(dcrm.InputError, match="hardening must be zero or above"):
        dcrm.solve(**beam(hardening=-1.0))


def test_a_gradient_through_history_is_refused():
    fields = beam()
    solver, strength = dcrm.Solver(fields.pop("physics")), torch.tensor(250.0, requires_grad=True)
    state = torch.zeros(1, 4, 8, 4, requires_grad=True)
    for given in ({"yield_stress": strength}, {"equivalent_plastic_strain": state}):
        with pytest.raises(dcrm.InputError, match="no gradient through Plasticity's history"):
            solver(**fields | given, load_path=[0.5, 1])
    law = Maxwell()
    law.time_step = torch.tensor(0.25, requires_grad=True)
    with pytest.raises(dcrm.InputError, match="no gradient through"):
        dcrm.Solver(law)(**ramp(), steps=2)
    with torch.no_grad():
        found = solver(**fields | {"yield_stress": strength.double()}, load_path=[0.5, 1])
    assert distance(found.stress.numpy(), dcrm.solve(**beam(), load_path=[0.5, 1]).stress) < 1e-9


def test_a_state_in_float32_stays_within_the_tolerance(monkeypatch):
    given = beam(load_path=[1, 1, -1], tolerance=1e-4)
    wide = dcrm.solve(**given)
    monkeypatch.setattr(history.tolerances, "MANY_CELLS", 1)
    narrow = dcrm.solve(**given)
    assert [r.state["plastic_strain"].dtype for r in (wide, narrow)] == [np.float64, np.float32]
    assert distance(narrow.stress, wide.stress) < 1e-4


@pytest.mark.parametrize("strains", [[0.0005, 0.003, 0.005, 0.02], [0.05, 0.0], [0.001, 0.002]])
def test_the_yield_stress_of_one_phase_is_found_however_coarse_the_steps(strains):
    rows = np.outer(strains, [0, 0, 3**0.5])
    given = STEEL | {"coefficient": np.full((3, 3), 2e5), "hardening": 3e4}
    result = dcrm.effective(physics="plasticity", periodic=True, strain=rows, **given)
    if max(strains) > 0.004:
        assert result.yield_stress == pytest.approx(250 + 0.002 * 3e4, rel=0.005)
    else:
        assert np.isnan(result.yield_stress)
    flow = max(0, 3 * MU * max(strains) - 250) / (3 * MU + 3e4)
    assert result.mean_equivalent_plastic_strain[np.argmax(strains)] == pytest.approx(flow)


def test_a_composite_between_grips_follows_the_independent_return_map():
    strains = [0.002, 0.006, 0.003, -0.004]
    given = {"materials": PHASES, "physics": "plasticity", "axis": 0, "grips": "clamped"}
    result = dcrm.effective(DISC, **given, strain=strains, field=True)
    names = "coefficient", "poisson_ratio", "yield_stress", "hardening"
    cells = dict(zip(names, np.array([PHASES[0], (*PHASES[1], np.inf, 0)])[DISC].T, strict=True))
    body, u, stresses = Body("plasticity", cells, np.ones(2)), np.zeros(242), []
    for strain in strains:
        low, high = np.multiply.outer([-np.inf, np.inf], np.ones((2, 11, 11)))
        for bound in (low, high):
            bound[:, [0, -1]], bound[0, -1] = 0, 10 * strain
        u = body.equilibrium(u, 0 * u, low.ravel(), high.ravel(), 1.0)
        stresses.append(body.response(u)[0][:, 0].mean())
        body.commit(u)
    np.testing.assert_allclose(result.mean_stress, stresses, atol=1e-3 * max(stresses))
    assert result.mean_equivalent_plastic_strain[-1] == pytest.approx(body.accumulated.mean(), 2e-3)
    assert not result.equivalent_plastic_strain[:, DISC == 1].any()
    first = dcrm.effective(DISC, **given, strain=strains[:2], field=True)
    rest = dcrm.effective(DISC, **given, strain=strains[2:], **first.state)
    np.testing.assert_allclose(rest.mean_stress, stresses[2:], atol=1e-3 * max(stresses))
    assert "yield_stress" not in rest
    with pytest.raises(dcrm.InputError, match="Choose the physics plasticity"):
        dcrm.effective(DISC, materials=PHASES, axis=0)
    with pytest.raises(dcrm.InputError, match="it has history"):
        dcrm.effective(DISC, **given)


def test_a_periodic_composite_in_three_dimensions_has_the_stresses_of_fans():
    """Those are from FANS 0.6.2, on its B-bar cells."""
    sphere = np.linalg.norm((np.indices([32] * 3) + 0.5) / 32 - 0.5, axis=0) < 0.3
    strains = np.outer(2e-3 * np.r_[1:7, 5:3:-1], [1, -0.5, -0.5, 0, 0, 0])
    given = {"materials": PHASES, "periodic": True, "strain": strains, "tolerance": 1e-2}
    theirs = [103.563, 108.290, 111.463, 114.538, 117.572, 120.584, -10.151, -112.472]
    result = dcrm.effective(sphere, physics="plasticity", **given)
    np.testing.assert_allclose(result.mean_stress[:, 0], theirs, atol=0.12)


def test_the_command_gives_a_curve_with_its_yield_stress_and_a_plot(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    np.save("scan.npy", DISC)
    words = "effective scan.npy --physics plasticity --materials 0=70e3:0.3:150:1500,1=4e5:0.2"
    words += " --axis x --grips clamped --strain 0.002 0.006 -0.004"
    cli(*words.split(), "-o", "curve.json", "--picture", "curve.png", "--field", "fields.vti")
    given = {"materials": PHASES, "physics": "plasticity", "axis": 0, "grips": "clamped"}
    expected = dcrm.effective(DISC, **given, strain=[0.002, 0.006, -0.004], field=True)
    written = json.loads((tmp_path / "curve.json").read_text())
    assert written["mean_stress"] == pytest.approx(expected.mean_stress)
    assert expected.mean_stress[0] < written["yield_stress"] < expected.mean_stress[1]
    assert "state" not in written
    assert f"0.2% yield stress:       {expected.yield_stress:.7g}" in capsys.readouterr().out
    assert (tmp_path / "curve.png").stat().st_size
    assert b"equivalent_plastic_strain_2" in (tmp_path / "fields.vti").read_bytes()
    expected.save("all.h5")
    with h5py.File("all.h5") as file:
        assert np.array_equal(file["state_plastic_strain"][0], expected.state["plastic_strain"])
    assert "no hardening" in refused(*words.replace("4e5:0.2", "4e5:0.2:9").split())
