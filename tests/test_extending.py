"""A user's own network, loss, logger and callback."""

import csv
import json
import sqlite3
import sys
import traceback
from functools import partial

import numpy as np
import own_parts
import pytest
from helpers import (
    ROOT,
    cli,
    distance,
    error_before,
    metrics,
    refused,
    same_weights,
    smoke,
    stopped,
    train,
    weights,
)

import dcrm
from dcrm._report.run_folder import RunFolder
from dcrm._solvers.driver import Driver

NET = "model=custom", "model.module._target_=own_parts.Net"
FNO = "model=fno", "model.modes=6", "model.width=8", "model.layers=2"
TINY = "trainer.max_steps=4", "trainer.val_check_interval=2", "model.widths=[4,4]"


@pytest.mark.parametrize("model", [NET, FNO], ids=["custom", "fno"])
@pytest.mark.parametrize("method", ["dcrm", "cpinn", "data"])
def test_any_network_learns_under_each_method(model, method, tmp_path):
    overrides = *model, f"method={method}", "case.resolution=7", "trainer.max_steps=150"
    overrides += "optimizer.lr=0.02", "trainer.val_check_interval=75"
    after = metrics(train(tmp_path / "run", *overrides))["test/rel_l2"]
    assert after < 0.6 * error_before(tmp_path, *overrides)


@pytest.mark.filterwarnings("ignore::dcrm.AccuracyWarning")
@pytest.mark.parametrize("model", [NET, FNO], ids=["custom", "fno"])
def test_any_network_resumes_saves_and_predicts_with_a_bound(model, tmp_path):
    overrides = *model, "trainer.max_steps=8", "trainer.val_check_interval=3"
    whole, run = train(tmp_path / "whole", *overrides), stopped(tmp_path / "run", 5, *overrides)
    if model is NET:
        assert "trust_code=true" in refused("train", f"resume={run}")
        with pytest.raises(dcrm.InputError, match=r"own_parts\.Net.*trust_code"):
            dcrm.load(whole)
    cli("train", f"resume={run}", *["trust_code=true"] * (model is NET))
    assert same_weights(weights(run), weights(whole))

    surrogate = dcrm.load(run, trust_code=model is NET)
    case = dcrm.cases.Parametric(resolution=17, train_samples=16, test_samples=8)
    fields = case._splits(0)["test"][0].fields
    result, exact = surrogate.predict(**fields), dcrm.solve(**fields)
    errors = list(map(distance, surrogate.predict(**fields, bound="none").solution, exact.solution))
    assert np.mean(errors) == pytest.approx(metrics(run)["test/rel_l2"], rel=1e-4)
    np.testing.assert_allclose(result.solution[:, 0], exact.solution[:, 0], atol=1e-12)
    slopes = [np.diff(exact.solution, axis=k) for k in (1, 2)]
    total = sum((s**2).sum((1, 2)) for s in slopes)
    assert (result.error_bound**2 >= 2 * (result.energy - exact.energy) / total).all()


def test_fno_takes_volumes_and_vectors_and_says_what_it_cannot(tmp_path, monkeypatch):
    overrides = *FNO, "case=elasticity", "case.resolution=[6,5,5]", "trainer.max_steps=1"
    run = train(tmp_path / "run", *overrides, "monitor.errors=false")
    assert weights(run)["network.mean"].shape == (17, 1, 1, 1)
    assert "ONNX cannot hold" in refused("export", run, "-o", tmp_path / "fno.onnx")
    assert "32-true" in refused(*smoke(tmp_path / "double", *FNO, "trainer.precision=64-true"))
    monkeypatch.setattr("dcrm.models._custom.find_spec", lambda name: None)
    assert "'.[fno]'" in refused(*smoke(tmp_path / "none", *FNO))


def test_the_examples_train(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(folder := ROOT / "examples" / "custom")
    overrides = "model=custom", "model.module._target_=my_network.Dilated", "+model.module.width=4"
    run = train(tmp_path, *overrides, "method=blend", "--config-dir", folder)
    first, last = (row["val/objective"] for row in RunFolder(run).read_history())
    assert last < first
    assert weights(run)["network.module.last.weight"].shape == (1, 4, 1, 1)


def test_a_loss_that_reads_labels_is_given_them(tmp_path):
    own = train(tmp_path / "own", *TINY, "method=data", "method._target_=own_parts.Squares")
    assert same_weights(weights(own), weights(train(tmp_path / "ours", *TINY, "method=data")))


def test_hybrid_solves_only_the_labels_that_it_is_asked_to(tmp_path, monkeypatch):
    solved, solve = [], Driver.labels
    monkeypatch.setattr(Driver, "labels", lambda self, p: solved.append(len(p)) or solve(self, p))
    common = "model.widths=[4,4]", "monitor.errors=false", "case.resample=true"
    plain = weights(train(tmp_path / "plain", *common))
    none = weights(train(tmp_path / "none", *common, "method=hybrid", "method.labelled_samples=0"))
    some = weights(train(tmp_path / "some", *common, "method=hybrid", "method.labelled_samples=3"))
    assert same_weights(plain, none)
    assert not same_weights(plain, some)
    assert solved == [1, 3]  # the first only loads the solver, so that it is not timed


def test_hybrid_is_drawn_to_the_labels_that_a_file_has(tmp_path, capsys):
    source = 10 + np.random.default_rng(0).uniform(size=(20, 1, 1)) * np.ones((7, 7))
    exact = dcrm.solve(source=source).solution
    labels = np.where(np.arange(20)[:, None, None] % 3, 2 * exact, np.nan)
    np.savez(tmp_path / "in.npz", source=source, solution=labels)
    common = "case=files", f"case.path={tmp_path / 'in.npz'}", "method=hybrid", "model.widths=[8]"
    common += "trainer.max_steps=100", "optimizer.lr=0.02", "monitor.errors=false"
    common += ("case.read.check_labels=false",)
    for weight, factor in ((1e-6, 1), (1e3, 2)):
        run = train(tmp_path / str(factor), *common, f"method.weight={weight}")
        found = dcrm.load(run).predict(source=source, bound="none").solution
        assert found.sum() / exact.sum() == pytest.approx(factor, rel=0.25)
    assert "13 of the 20 samples have labels" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("overrides", "expected"),
    [
        ("model=custom", "model.module._target_ needs a value"),
        ("model=custom model.module._target_=own_parts.Shrinking", "returned shape (4, 1, 15, 15)"),
        ("model=custom model.module._target_=own_parts.Nameless", "passes it in_channels"),
        ("model=custom model.module._target_=own_parts.Nte", "own_parts has no Nte"),
        ("model=custom model.module._target_=nowhere.Net", "PYTHONPATH"),
        ("model=custom model.module._target_=torch.nn.Identity", "no weights"),
        (f"{' '.join(NET)} +model.module.widht=3", "Did you mean 'width'"),
        ("method=cpinn method._target_=own_parts.Averaged", "one value a sample"),
        ("method=cpinn method._target_=own_parts.Detached", "no gradient"),
        ("method=cpinn method._target_=dcrm.methods.Method", "has no loss"),
        ("method=cpinn method._target_=pathlib.Path", "must make a Method"),
        ("callbacks=early_stopping callbacks.early_stopping.monitor=val/loss", "is not logged"),
        ("callbacks=early_stopping +callbacks.early_stopping.mode=up", "mode"),
        ("+callbacks.mine.path=1", "needs a _target_"),
        ("+trainer.logger=false", "Use the group logger"),
        ("+trainer.max_time=soon", "DD:HH:MM:SS"),
        ("init=nowhere", "no surrogate at"),
        ("init=builtin:poisson", "with model=multigrid model.cycles=4"),
        ("init=builtin:poisson model=multigrid", "is stored as (4, 2"),
    ],
)
def test_parts_that_do_not_fit_get_one_message_before_training(overrides, expected, tmp_path):
    assert expected in refused(*smoke(tmp_path / "run", *overrides.split()))
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("fault", ["building", "running"])
def test_a_fault_in_a_users_code_keeps_its_traceback(fault, tmp_path, capsys):
    faulty = (
        "model=custom",
        "model.module._target_=own_parts.Faulty",
        f"+model.module.fault={fault}",
    )
    with pytest.raises(SystemExit):
        train(tmp_path / "command", *faulty)
    assert f'File "{own_parts.__file__}"' in capsys.readouterr().err
    with pytest.raises((ValueError, OSError), match="my own mistake") as caught:
        dcrm.train("experiment=smoke", *faulty, output=tmp_path / "call")
    assert not isinstance(caught.value, dcrm.InputError)
    assert own_parts.__file__ in "".join(traceback.format_exception(caught.value))


def test_each_logger_keeps_the_curves_in_local_files(tmp_path, monkeypatch):
    monkeypatch.delenv("MLFLOW_TRACKING_URI", raising=False)
    for name in ("WANDB_CACHE_DIR", "WANDB_CONFIG_DIR", "WANDB_DATA_DIR"):
        monkeypatch.setenv(name, str(tmp_path / "home"))
    run = train(tmp_path / "run", *TINY, "logger=[csv,mlflow,wandb]")
    expected = [(row["step"], row["val/objective"]) for row in RunFolder(run).read_history()]

    rows = csv.DictReader((run / "csv/version_0/metrics.csv").read_text().splitlines())
    logged = [(int(r["step"]), float(r["val/objective"])) for r in rows if r["val/objective"]]
    assert logged == expected
    with sqlite3.connect(tmp_path / "mlflow.db") as store:
        query = "select step, value from metrics where key = 'val/objective' order by step"
        assert store.execute(query).fetchall() == expected
        assert store.execute("select name, status from runs").fetchall() == [("run", "FINISHED")]
    (record,) = run.glob("wandb/offline-run-*/*.wandb")
    assert repr(expected[-1][1]).encode() in record.read_bytes()
    assert sys.modules["wandb"].run is None
    assert not list(run.glob("events.*"))


def test_early_stopping_finishes_a_run_and_a_callback_sees_each_evaluation(tmp_path):
    early = "callbacks=early_stopping", "callbacks.early_stopping.min_delta=100"
    early += "callbacks.early_stopping.patience=2", "trainer.max_steps=40"
    own = f"+callbacks.diary={{_target_:own_parts.Diary,path:{tmp_path / 'seen.json'}}}"
    theirs = "+callbacks.best={_target_:lightning.pytorch.callbacks.ModelCheckpoint}"
    theirs = theirs, f"+callbacks.best.dirpath={tmp_path}", "+callbacks.best.monitor=val/rel_l2"
    run = train(tmp_path / "run", *TINY, *early, own, *theirs, "logger=none")
    history = {str(int(r["step"])): r["val/objective"] for r in RunFolder(run).read_history()}
    assert metrics(run)["steps"] == 6
    assert json.loads((tmp_path / "seen.json").read_text()) == history
    assert len(list(tmp_path.glob("*.ckpt"))) == 1


def test_a_scheduler_of_pytorchs_sets_the_rate(tmp_path):
    halving = "scheduler={_target_:torch.optim.lr_scheduler.ExponentialLR,gamma:0.5}"
    run = train(tmp_path, *TINY, "++" + halving, "logger=csv", "trainer.log_every_n_steps=1")
    rows = csv.DictReader((run / "csv/version_0/metrics.csv").read_text().splitlines())
    assert [float(row["lr"]) for row in rows if row["lr"]] == [2e-3, 1e-3, 5e-4, 2.5e-4]


def test_a_fast_dev_run_keeps_nothing(tmp_path, capsys):
    train(tmp_path / "run", "+trainer.fast_dev_run=true", "method=data")
    assert "ran through" in capsys.readouterr().out
    assert not list(tmp_path.iterdir())


def test_a_class_or_a_partial_is_a_module_too(tmp_path):
    physics = dcrm.physics.Poisson()
    model = dcrm.models.Custom(physics, module=partial(own_parts.Net, width=3))
    assert model.stored_arguments()["module"] == {"_target_": "own_parts.Net", "width": 3}
