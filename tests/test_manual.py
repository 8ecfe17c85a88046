"""The gallery's scripts and the manual's code, run small."""

import doctest
import inspect
import pkgutil
import re
import shlex
import sys
import warnings
from importlib import import_module
from runpy import run_path
from types import ModuleType

import numpy as np
import pytest
import tifffile
import torch
from families import quickly, trained
from helpers import ROOT, cli, distance, untrained

import dcrm
from dcrm.cases import Hyperelastic
from dcrm.physics import NeoHookean

GROUPS = ("", ".cases", ".conditions", ".methods", ".models", ".optim", ".physics", ".training")
MODULES = [import_module(f"dcrm{name}") for name in GROUPS]
PUBLIC = {name: getattr(module, name) for module in MODULES for name in module.__all__}
BRIEFLY = '"trainer.max_steps=1", "model.solves=64", "model.width=32", "model.target=1"'


def gallery(name):
    return run_path(ROOT / "examples" / "gallery" / f"{name}.py")


def run_code(page, names=None, smaller=None, commands=()):
    """Its Python blocks, and its lines that start with one of the commands."""
    names, text = {} if names is None else names, (ROOT / page).read_text(encoding="utf-8")
    for large, small in (smaller or {}).items():
        assert large in text
        text = text.replace(large, small)
    for language, code in re.findall(r"```(python|sh)\n(.*?)```", text, re.S):
        if language == "python":
            exec(code, names)
        for line in code.splitlines():
            if language == "sh" and line.startswith(commands):
                cli(*shlex.split(line)[1:])
    return names


def test_the_mbb_beam_reaches_the_published_compliance():
    x, compliances = gallery("topology")["design"](dcrm.load("builtin:elasticity"))
    assert compliances[0] == pytest.approx(1007.022, rel=1e-5)
    assert compliances[-1] == pytest.approx(216.81, rel=0.005)
    assert x.mean() == pytest.approx(0.5)


def test_a_law_is_calibrated_in_under_forty_lines(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert gallery("calibration")["guess"].tolist() == pytest.approx([1.5, 5], rel=0.03)
    assert len((ROOT / "examples/gallery/calibration.py").read_text().splitlines()) < 40


@pytest.mark.filterwarnings("ignore:The target of")
def test_a_design_on_the_surrogate_is_better_by_a_solve(tmp_path):
    board = dcrm.cases.Board(resolution=17, test_samples=4)
    model = dcrm.load(trained(tmp_path, "trainer.max_steps=2", "model.solves=128", case=board))
    (_, first), (guess, best) = gallery("design")["design"](board, model)
    assert best.peak < 0.8 * first.peak
    assert guess == pytest.approx(best.peak, rel=0.3)


@pytest.mark.filterwarnings("ignore:The target of")
def test_the_lightest_plate_meets_its_limit_by_a_solve(tmp_path):
    script = gallery("lightest_plate")
    plate = type("Plate", (script["Plate"],), {"test_samples": 4})()
    model = dcrm.load(trained(tmp_path, "model.seconds=3", "model.solves=48", case=plate))
    place, radius, solved = script["lightest"](model)
    assert 0.9 * script["LIMIT"] < solved.surface_von_mises.max() <= script["LIMIT"]
    assert (place, radius) == pytest.approx((1, 0.5), abs=0.06)
    assert len((ROOT / "examples/gallery/lightest_plate.py").read_text().splitlines()) < 40


def test_the_notched_square_breaks_and_does_not_heal_in_under_eighty_lines():
    pulls = 1e-3 * np.array([3, 6, 9, 0, 3])
    forces, damages = map(np.array, zip(*gallery("fracture")["pull"](40, pulls), strict=True))
    assert forces[0] == pytest.approx(0.4, rel=0.05)
    assert abs(forces[2:]).max() < 0.05 * forces.max()
    assert damages[2][20:, 19:23].max(1).min() > 0.95
    assert np.diff(damages, axis=0).min() > -1e-3
    assert len((ROOT / "examples/gallery/fracture.py").read_text().splitlines()) < 80


def test_a_conductivity_is_recovered():
    truth, found = gallery("inverse")["recover"](dcrm.load("builtin:poisson"), n=32, steps=25)
    assert distance(found, truth) < 0.25


def test_the_volume_is_between_its_bounds():
    pores, result = gallery("image")["measure"](24)
    assert 0 < result.lower <= result.upper < min(1.001 * result.lower, pores.mean())


def test_darcy_flow_is_learned(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    small = "experiment=smoke", "trainer.max_steps=2", "logger=none"
    _, result, exact = gallery("darcy")["learn"](*small, nodes=40)
    assert distance(result.solution, exact.solution) < 0.01


def test_the_rubber_block_is_in_balance():
    fields = Hyperelastic(resolution=5).sample(1, np.random.default_rng(0))
    result = gallery("rubber")["deform"](untrained(NeoHookean(), fields), n=24)
    pull = result.reaction[:, :, -1].sum(1)
    assert (pull > 0).all()
    np.testing.assert_allclose(result.reaction[:, :, 0].sum(1), -pull, rtol=1e-3)


def test_the_heat_sink_gives_its_heat_to_the_air_and_is_stressed_at_the_chip():
    heat, stress = gallery("thermal_stress")["heat_sink"](n=1)
    assert heat.reaction.sum() == pytest.approx(-4e7 * 0.012 * 0.002)
    assert stress.von_mises[0, :, :4].max() > 100 * stress.von_mises[0, :, -5:].max()


def test_the_readme_trains_a_family_and_turns_a_scan_into_a_stiffness(
    tmp_path, monkeypatch, capsys
):
    monkeypatch.chdir(tmp_path)
    smaller = {"96, 96, 96": "14, 30, 29", "65j": "17j", "train(case": f"train({BRIEFLY}, case"}
    with quickly():
        names = run_code("README.md", {"__name__": "readme"}, smaller, ("dcrm effective",))
    solved = dcrm.solve(**names["Plate"]().fields(0.3, 100, 3)).solution
    assert names["peaks"][0] == pytest.approx(solved.max(), rel=0.05)
    assert (tmp_path / "plate.html").exists()
    printed = float(re.search(r"along x: (\S+)", capsys.readouterr().out)[1])
    assert 0 < printed < 18000 * tifffile.imread("scan.tiff").mean()  # Voigt's bound
    assert (tmp_path / "stiffness.png").exists()


def test_the_tutorial_runs(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setitem(sys.modules, "__main__", session := ModuleType("__main__"))
    smaller = {"128j": "24j", "method=dcrm": "experiment=smoke case.resolution=24"}
    smaller |= {"resolution=33": "resolution=9", "max_steps=200": "max_steps=2"}
    smaller |= {"test_samples=20": 'test_samples=2", "case.train_samples=8'}
    smaller |= {"train(case=Wall": f"train({BRIEFLY}, case=Wall"}
    with quickly():
        run_code("docs/tutorial.md", vars(session), smaller, ("dcrm ",))
    assert session.error < session.result.error_bound <= 1e-4
    conductivity = float(re.search(r"along x: (\S+)", capsys.readouterr().out)[1])
    phases = np.where(session.inside, 10, 1)
    assert 1 / (1 / phases).mean() < conductivity < phases.mean()  # Wiener's bounds
    assert abs(session.film.solution - session.scherk).max() < 1e-3
    assert abs(session.guess.solution - session.scherk).max() < 0.02


def test_the_circuit_boards_are_learned(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shorter = {"case.path": "trainer.max_steps=30 case.path"}
    names = run_code("docs/your-own-data.md", smaller=shorter, commands=("dcrm ",))
    assert distance(names["result"].solution - 298, names["exact"].solution - 298) < 0.01


def test_the_code_for_gradients_runs():
    # The solution falls as one over the coefficient.
    names = run_code("docs/gradients.md")
    assert names["a"].grad.sum() == pytest.approx(-names["result"].solution.max().item(), rel=1e-4)


def test_the_manual_meets_nafems_t4_and_t3():
    names = run_code("docs/heat.md")
    assert names["plate"].solution[-1, 20] == pytest.approx(18.25, abs=0.05)
    assert names["bar"].solution[40, 0] == pytest.approx(36.60, abs=0.1)


def test_the_manuals_load_paths_run():
    names = run_code("docs/history.md")
    forces = names["beam"].resultants[:, 1, 1]
    assert forces[2] == pytest.approx(forces[1])  # it is held
    assert forces[3] < 0 < forces[0] < forces[1] < 1.5 * forces[0]  # it yields, and stays bent
    assert names["relaxed"].flux[:, 0, 2, 2] == pytest.approx(-(1.25 ** -np.arange(1, 5)))
    assert names["sheet"].solution.min() == -0.05


def test_the_manuals_plate_has_three_times_the_mean_stress(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert run_code("docs/parts.md")["plate"].surface_von_mises.max() == pytest.approx(
        153, rel=0.03
    )


def test_the_readmes_links_lead_somewhere():
    links = re.findall(r"\]\(([^)#]+)", (ROOT / "README.md").read_text())
    assert links
    assert [link for link in links if not (ROOT / link).exists()] == []


def test_the_reference_lists_every_public_module():
    listed = re.findall(r"^::: (.*)", (ROOT / "docs" / "reference.md").read_text(), re.M)
    modules = {f"dcrm.{own.name}" for own in pkgutil.iter_modules(dcrm.__path__)}
    assert {*listed} == {"dcrm", *(name for name in modules if "._" not in name)}


@pytest.mark.parametrize("name", sorted(PUBLIC.keys() - {"Batch"}))  # which only training builds
def test_a_public_docstring_lists_the_parameters_and_its_example_holds(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    own = PUBLIC[name]
    built_by_users = name not in ("Surrogate", "Result", "InputError", "AccuracyWarning")
    inherited = dcrm.cases.Case.__doc__ if own.__module__.startswith("dcrm.cases") else ""
    for parameter in inspect.signature(own).parameters if built_by_users else ():
        assert re.search(rf"^ +\**{parameter}: ", own.__doc__ + inherited, re.M), parameter

    runner, names = doctest.DocTestRunner(), {"dcrm": dcrm, "np": np, "torch": torch}
    examples = doctest.DocTestFinder().find(own, name, module=False, globs=names)
    with warnings.catch_warnings():
        assert not any(runner.run(example).failed for example in examples)
    assert ">>>" in own.__doc__
