"""Families: their sampling, their surrogates, and what is done with those."""

import csv
import io
import json
import warnings
from dataclasses import dataclass
from unittest import mock

import numpy as np
import onnxruntime
import pytest
import torch
from families import RODS, Rod, quickly, trained
from helpers import ROOT, cli, distance, refused, smoke
from scipy import stats

import dcrm
from dcrm._api.reduced import members_of
from dcrm._modes.affine import AffineStep
from dcrm._modes.learner import Learner, Options
from dcrm._modes.ritz import RitzStep
from dcrm._modes.space import Space
from dcrm.cases import Beam, Board, Parametric, ThermalBlock

pytestmark = pytest.mark.filterwarnings("ignore:The target of")
SOME = {"left": 1.2, "right": 3.0, "end": 0.5}


def metrics(run):
    return json.loads((run / "metrics.json").read_text())


def test_a_sample_is_a_latin_hypercube_of_the_distributions():
    given = {"a": (2, 3), "b": stats.norm(5, 2), "c": stats.loguniform(0.1, 10)}
    values = Space.of(given, "F").latin_hypercube(50, np.random.default_rng(0))
    for column, law in zip(values.T, [stats.uniform(2, 1), given["b"], given["c"]], strict=True):
        assert sorted((50 * law.cdf(column)).astype(int)) == [*range(50)]


@pytest.mark.parametrize("bad", [(2, 1), (1, 1), 3, (0, np.inf), "ab", stats.poisson(3)])
def test_a_bad_range_is_named(bad):
    with pytest.raises(dcrm.InputError, match="parameter width must be"):
        Space.of({"width": bad}, "F")


def test_a_subclass_states_options_as_attributes():
    class Fine(Rod):
        resolution, physics = 7, dcrm.physics.Heat(time_step=2)

    assert (Fine().shape, Fine().physics.time_step) == ((7, 7), 2)
    assert Fine(resolution=9).shape == (9, 9)


def test_the_rod_meets_its_closed_form(rod_run):
    model = dcrm.load(rod_run)
    answers = model.evaluate(field=True, **RODS)
    middle = Rod.middle(**RODS)
    np.testing.assert_allclose(answers.middle, middle, rtol=0.01)
    np.testing.assert_allclose(answers.solution[:, 4, 1], middle, rtol=0.01)
    np.testing.assert_allclose(answers.flows[:, 1], Rod.flow(**RODS), rtol=0.02)
    np.testing.assert_allclose(answers.solution[:, -1, 0], RODS["end"], atol=1e-6)
    space = model._model.space
    tested = [*map(space.named, space.latin_hypercube(32, np.random.default_rng([0, 5])))]
    errors = [
        distance(model.evaluate(True, **row).solution, dcrm.solve(**Rod().fields(**row)).solution)
        for row in tested
    ]
    assert metrics(rod_run)["test/rel_l2"] == pytest.approx(np.mean(errors), rel=0.01)


def test_parameters_broadcast_and_tensors_are_differentiable(rod_run):
    model = dcrm.load(rod_run)
    assert isinstance(model.evaluate(**SOME).middle, float)
    grid = model.evaluate(field=True, left=[[1], [2]], right=[1, 2, 3], end=0.5)
    assert (grid.flows.shape, grid.solution.shape) == ((2, 3, 2), (2, 3, 9, 3))
    assert model.evaluate(left=[], right=1, end=1).flows.shape == (0, 2)
    ours, exact = (torch.tensor([1.8, 2.2, 0.7], requires_grad=True) for _ in range(2))
    model.evaluate(**dict(zip(SOME, ours, strict=True))).middle.backward()
    Rod.middle(*exact).backward()
    assert distance(ours.grad.numpy(), exact.grad.numpy()) < 0.02
    assert model(**SOME).solution.shape == torch.Size([9, 3])


def test_bad_parameters_are_named(rod_run):
    model = dcrm.load(rod_run)
    with pytest.warns(dcrm.AccuracyWarning, match="right is 9, far outside"):
        model.evaluate(**SOME | {"right": [2, 9]})
    for change, message in [
        ({"rihgt": 1}, "Did you mean 'right'"),
        ({"end": None}, "no value for end"),
        ({"left": np.nan}, "left is not finite"),
        ({"left": [1, 2], "right": [1, 2, 3]}, "broadcast"),
    ]:
        with pytest.raises(dcrm.InputError, match=message):
            model.evaluate(**SOME | change)
    with pytest.raises(dcrm.InputError, match="no named parameters"):
        dcrm.load("builtin:poisson").evaluate(a=1)


def test_a_prediction_is_certified_only_with_the_family(rod_run):
    with pytest.raises(dcrm.InputError, match="family=, or load with trust_code"):
        dcrm.load(rod_run).predict(**SOME)
    result = dcrm.load(rod_run, trust_code=True).predict(tolerance=1e-7, **SOME | {"end": [0.5, 1]})
    assert (result.error_bound <= 1e-7).all()
    assert result.middle[0] == pytest.approx(Rod.middle(**SOME), rel=1e-6)
    plain = dcrm.load(rod_run).predict(family=Rod(), **SOME)
    np.testing.assert_allclose(
        plain.solution, dcrm.load(rod_run).evaluate(True, **SOME).solution, atol=1e-6
    )
    with pytest.raises(dcrm.InputError, match="Board has the parameters"):
        dcrm.load(rod_run).predict(family=Board(), **SOME)


def test_the_energy_beats_labels_on_the_same_solves(tmp_path):
    given = (
        "case=blocks",
        "case.resolution=13",
        "case.test_samples=16",
        "model.solves=32",
        "trainer.max_steps=3",
    )
    errors = [
        metrics(trained(tmp_path / m, *given, f"method={m}"))["test/rel_l2"]
        for m in ("hybrid", "data")
    ]
    assert errors[0] < errors[1] / 4


class Squared(dcrm.Physics):
    """Its fields are those of a conductor, and its energy is not affine in them."""

    def density(self, u, grad, fields):
        return fields["coefficient"][0] ** 2 * (grad**2).sum((0, 1)) / 2 - u[0]


@pytest.mark.parametrize(
    ("family", "kind"),
    [
        (Rod(), AffineStep),
        (Beam(resolution=5), AffineStep),
        (Board(resolution=17), RitzStep),
        (ThermalBlock(resolution=10, physics=Squared()), RitzStep),
    ],
)
@torch.no_grad()
def test_repeated_steps_reach_the_energys_minimiser_and_an_affine_one_at_once(family, kind):
    learner = Learner(members_of(family), Options("hybrid", 12, None, 128, 4, 8, 1, 0))
    with quickly():
        learner.round(1.0)
    assert type(learner._step) is kind
    values = learner.solves.values[:3]  # their solutions lie among the modes
    found = learner._known[3:6]
    for _ in range(1 if kind is AffineStep else 12):
        found = learner._stepped(values, found)
    assert learner._error(found, learner.solves.first(3)) < 2e-4


def test_a_missed_target_is_said_with_its_cause(tmp_path):
    with pytest.warns(dcrm.AccuracyWarning, match="0.1% was missed.*use more modes"):
        trained(
            tmp_path,
            "model.modes=2",
            "trainer.max_steps=1",
            "model.solves=16",
            case=Board(resolution=9, test_samples=4),
        )


def test_solves_are_added_where_the_basis_is_the_limit(tmp_path):
    with (
        mock.patch("dcrm._modes.learner._FIRST_SOLVES", 8),
        mock.patch("dcrm._modes.learner._CHEAP", 1e-9),
    ):
        run = trained(
            tmp_path / "run",
            "case=board",
            "case.resolution=17",
            "case.test_samples=4",
            "trainer.max_steps=4",
        )
    assert metrics(run)["solves"] > 8


def test_a_solid_with_a_bore_trains_and_exports(tmp_path):
    family = Beam(resolution=5, test_samples=8)
    run = trained(tmp_path / "run", "trainer.max_steps=2", "model.solves=40", case=family)
    given = dict.fromkeys(family.parameters, 0.75)
    model, exact = dcrm.load(run), dcrm.solve(physics="elasticity", dim=3, **family.fields(**given))
    answers = model.evaluate(field=True, **given)
    np.testing.assert_array_equal(answers.solution == 0, exact.solution == 0)
    assert distance(answers.solution, exact.solution) < 0.05
    assert model.predict(tolerance=1e-4, **given).converged
    cli("export", run, "-o", tmp_path / "m.onnx", "--field")
    inputs = {name: np.float32([value] * 3) for name, value in given.items()}
    outputs = onnxruntime.InferenceSession(tmp_path / "m.onnx").run(list(answers), inputs)
    for found, expected in zip(outputs, answers.values(), strict=True):
        np.testing.assert_allclose(found[2], expected, rtol=1e-4, atol=1e-3)


def test_a_law_of_ones_own_trains(tmp_path):
    class Cubic(dcrm.Physics):
        def density(self, u, grad, fields):
            return grad.square().sum((0, 1)) / 2 + u[0] ** 4 / 4

    class Edge(dcrm.Family):
        physics, test_samples = Cubic(), 8
        parameters = {"level": stats.norm(3, 0.5), "slope": (-1, 1)}  # noqa: RUF012

        def fields(self, level, slope):
            return {"boundary": level + slope * np.linspace(0, 1, 9)[:, None] * np.ones(9)}

    with quickly():
        model = dcrm.train(
            "logger=none",
            "trainer.max_steps=2",
            "model.width=32",
            "model.solves=24",
            case=Edge(),
            output=tmp_path / "run",
        )
    exact = dcrm.solve(physics=Cubic(), **Edge().fields(3.2, 0.4)).solution
    assert distance(model.evaluate(True, level=3.2, slope=0.4).solution, exact) < 0.002
    assert model.predict(level=3.2, slope=0.4, tolerance=1e-6).converged
    with pytest.raises(dcrm.InputError, match="Pass it as family=\\."):
        dcrm.load(tmp_path / "run", trust_code=True).predict(level=3, slope=0)


def test_no_fixed_values_and_a_quantity_that_is_constant(tmp_path):
    class Cooled(dcrm.Family):
        test_samples = 4
        parameters = {"film": (1, 2), "ambient": (290, 300)}  # noqa: RUF012

        def fields(self, film, ambient):
            return {
                "boundary_type": np.pad(np.zeros((3, 3)), 1, constant_values=3),
                "film_coefficient": film,
                "boundary": ambient,
                "source": 8.0,
            }

        def quantities(self, result):
            return {
                "loss": result.reaction.sum(),
                "none": 0,
                "ambient": result.parameters["ambient"],
            }

    model = dcrm.load(
        trained(
            tmp_path, "trainer.max_steps=2", "model.solves=16", "model.target=1e-9", case=Cooled()
        )
    )
    answers, exact = (
        model.evaluate(True, film=1.5, ambient=293),
        dcrm.solve(**Cooled().fields(1.5, 293)),
    )
    np.testing.assert_allclose(answers.solution, exact.solution, atol=0.01)
    assert [answers.loss, answers.none, answers.ambient] == pytest.approx([-8, 0, 293], abs=0.01)
    assert dcrm.study(model, Cooled()).none.mean_interval == (0, 0)


def test_a_void_that_moves_is_learned_from_solves(tmp_path):
    class Notched(dcrm.Family):
        test_samples = 8
        parameters = {"depth": (0.1, 0.6), "flux": (1, 2)}  # noqa: RUF012

        def fields(self, depth, flux):
            solid, types = np.ones((8, 8)), np.zeros((9, 9))
            solid[-2:] = np.clip(np.arange(1, 9) - 8 * depth, 0, 1)
            types[0], types[-1] = 1, 2
            return {
                "coefficient": solid,
                "cells": ["coefficient"],
                "boundary_type": types,
                "boundary": flux * (types == 2),
            }

    model = dcrm.load(trained(tmp_path, "trainer.max_steps=2", case=Notched()))
    for depth in (0.2, 0.45):
        exact, given = (
            dcrm.solve(**Notched().fields(depth, 1.5)).solution,
            {"depth": depth, "flux": 1.5},
        )
        assert distance(model.evaluate(True, **given).solution * (exact != 0), exact) < 0.05
        assert (
            distance(model.predict(family=Notched(), tolerance=1e-6, **given).solution, exact)
            < 1e-5
        )


def test_a_family_serves_other_models(tmp_path):
    given = "experiment=smoke", "model=multigrid", "trainer.max_steps=2", "logger=none"
    model = dcrm.train(*given, case=Rod(train_samples=8, validation_samples=2), output=tmp_path)
    solution = model.predict(**Rod().fields(**SOME), tolerance=1e-6).solution
    assert solution[4, 1] == pytest.approx(Rod.middle(**SOME), rel=1e-4)


def test_the_papers_case_is_a_family_and_sweeps(tmp_path, capsys):
    assert list(Parametric().parameters) == ["alpha", "beta", "gamma", "eta"]
    with quickly():
        cli(
            "train",
            "-m",
            "case.beta=[0,0.2]",
            "case.gamma=[0,0.2]",
            "experiment=smoke",
            "model=modes",
            "method=hybrid,dcrm",
            "trainer.max_steps=1",
            f"hydra.sweep.dir={tmp_path}",
        )
    printed = capsys.readouterr()
    assert "paid for itself" in printed.out
    rows = list(csv.DictReader(io.StringIO((tmp_path / "report.csv").read_text())))
    assert [(row["method"], float(row["test_rel_l2"]) < 0.2) for row in rows] == [
        ("dcrm", True),
        ("hybrid", True),
    ]
    assert len(list(tmp_path.rglob("events.out*"))) >= 2
    assert "takes parameters" in refused(
        "predict", next(tmp_path.glob("0_*")), "in.npz", "-o", "o.npz"
    )


def test_its_default_method_is_hybrid_and_a_model_cannot_change_a_methods_keys(tmp_path, capsys):
    (tmp_path / "model").mkdir()
    (tmp_path / "model/mine.yaml").write_text(
        "# @package _global_\ndefaults: [unet]\noptimizer: {lr: 7}\n"
    )
    cli("train", "model=modes", "--cfg", "job")
    assert "dcrm.methods.Hybrid" in capsys.readouterr().out
    cli("train", "model=mine", "--config-dir", tmp_path, "--cfg", "job")
    assert "lr: 7" not in capsys.readouterr().out


def test_a_killed_run_resumes_without_solving_again(tmp_path):
    real, run = Learner.round, tmp_path / "run"

    def dying(self, seconds):
        if self.state["rounds"] == 2:
            raise KeyboardInterrupt
        return real(self, seconds)

    given = "trainer.max_steps=3", "model.solves=20", "model.target=1e-9"
    with mock.patch.object(Learner, "round", dying), pytest.raises(KeyboardInterrupt):
        trained(run, *given, case=Rod())
    earlier = (run / "history.csv").read_text()
    with pytest.raises(dcrm.InputError, match="trust_code"):
        dcrm.train(f"resume={run}")
    with quickly(), mock.patch.object(Learner, "_add_solves", side_effect=AssertionError):
        model = dcrm.train(f"resume={run}", case=Rod())
    assert (run / "history.csv").read_text().startswith(earlier)
    assert (metrics(run)["steps"], metrics(run)["solves"]) == (3, 20)
    assert model.evaluate(**SOME).middle == pytest.approx(Rod.middle(**SOME), rel=0.01)


def test_solves_go_to_dask(tmp_path):
    from distributed import Client

    given = (
        "case=blocks",
        "case.resolution=7",
        "case.test_samples=4",
        "model.solves=40",
        "trainer.max_steps=1",
    )
    with Client(
        processes=False, n_workers=1, threads_per_worker=1, dashboard_address=None
    ) as client:
        remote = trained(
            tmp_path / "remote", *given, f'model.scheduler="{client.scheduler.address}"'
        )
        assert client.run(lambda dask_worker: dask_worker.state.executed_count).popitem()[1] > 3
    local = trained(tmp_path / "local", *given)
    assert metrics(remote)["test/rel_l2"] == pytest.approx(metrics(local)["test/rel_l2"], rel=1e-3)


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        (lambda a: {"source": np.ones((5 + (a > 0.5), 5))}, "grid changes between samples"),
        (
            lambda a: {"source": np.ones((5, 5)), "coefficient": a - 0.5},
            r"with a=0\.\d+: .*coefficient",
        ),
        (lambda a: np.ones((5, 5)), "must return a dict"),
    ],
)
def test_a_bad_family_is_refused_before_training(fields, message, tmp_path):
    @dataclass(frozen=True)
    class Bad(dcrm.Family):
        parameters = {"a": (0, 1)}  # noqa: RUF012

        def fields(self, a):
            return fields(a)

    with pytest.raises(dcrm.InputError, match=message):
        dcrm.train(case=Bad(), output=tmp_path / "run")
    assert not (tmp_path / "run").exists()


def test_what_modes_cannot_do_is_refused(tmp_path, rod_run):
    assert "takes parameters" in refused(*smoke(tmp_path, f"init={rod_run}"))
    with pytest.raises(dcrm.InputError, match="cannot measure an image"):
        dcrm.effective(np.ones((4, 4)), axis=0, model=rod_run)
    assert "needs an instance of a dcrm.Family" in refused(
        *smoke(tmp_path, "case=darcy", "model=modes")
    )
    assert "method=hybrid, data or dcrm" in refused(*smoke(tmp_path, "case=board", "method=cpinn"))
    assert "trainer.devices" in refused(*smoke(tmp_path, "case=board", "trainer.devices=2"))


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        ("left,right,end\n1.2,3,0.5\n", "utf-8-sig"),
        ("sep=;\r\nend;left;right;\r\n0,5;1,2;3;\r\n;;;\r\n", "utf-16"),
        ("# Left RIGHT end\n1.2e0 3 5e-1", "ascii"),
        ('id\t"left"\tright\tend\n=Pièce 1\t1.2\t3\t.5\n', "cp1252"),
        (',left, right, end\n#1,"1,2",3,"0,5"\n', "ascii"),
    ],
)
def test_a_table_is_read_as_people_save_it(rod_run, tmp_path, capsys, text, encoding):
    (tmp_path / "t.csv").write_bytes(text.encode(encoding))
    capsys.readouterr()
    with warnings.catch_warnings(action="error"):
        cli("evaluate", rod_run, tmp_path / "t.csv")
    (row,) = csv.DictReader(io.StringIO(capsys.readouterr().out))
    assert float(row["flows[1]"]) == pytest.approx(dcrm.load(rod_run).evaluate(**SOME).flows[1])
    assert row.get("id", "'=Pièce 1") == "'=Pièce 1"


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("left,rihgt,end\n1,2,1", "no columns named 'right'. Did you mean 'rihgt'"),
        ("left,left,right,end\n1,1,2,1", "2 columns named 'left'"),
        ("left,right,end\n1,2,3,0,5", "5 values, for 3 columns"),
        ("left,right,end\n1,,1", "Line 2 has ''"),
        ("left,right,end\n1,nan,1", "finite"),
        ("left,right,end\n", "no rows"),
        ("id,left,right,end\na,1,2,1\nTotal,1,2,1", "Line 3, 'Total', sums up"),
        ("", "no columns"),
    ],
)
def test_a_bad_table_is_refused(rod_run, tmp_path, text, message):
    (tmp_path / "t.csv").write_text(text)
    assert message in refused("evaluate", rod_run, tmp_path / "t.csv", "-o", tmp_path / "o.csv")
    assert not (tmp_path / "o.csv").exists()


def test_a_stored_surrogate_answers_as_it_did():
    model = dcrm.load(ROOT / "tests/formats/family-v3/surrogate.safetensors")
    with np.load(ROOT / "tests/formats/family-v3/answers.npz") as stored:
        for name, values in model.evaluate(field=True, **RODS).items():
            np.testing.assert_allclose(values, stored[name], rtol=1e-5, atol=1e-6)
