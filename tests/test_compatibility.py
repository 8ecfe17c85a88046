"""What releases stored and computed. Nothing in tests/formats is ever regenerated."""

import shutil

import numpy as np
import pytest
import torch
import yaml
from families import quickly
from helpers import ROOT, cli, distance, train, weights
from safetensors.torch import load_file

import dcrm
from dcrm._report.run_folder import RunFolder
from dcrm._support.targets import build

FORMATS = ROOT / "tests" / "formats"
CASES = sorted(path.stem for path in (FORMATS / "cases-v1").glob("*.npz"))
pytestmark = pytest.mark.filterwarnings("ignore::dcrm.AccuracyWarning")


def stored(case, section):
    with np.load(FORMATS / "cases-v1" / f"{case}.npz") as file:
        return {key.partition(".")[2]: file[key] for key in file if key.startswith(section)}


@pytest.mark.parametrize("case", CASES)
def test_each_case_predicts_and_solves_what_it_did(case, example):
    model = dcrm.load(FORMATS / "cases-v1" / f"{case}.safetensors", trust_code=True)
    fields = stored(case, "input") | {"steps": 3 if model.physics.state else 1}
    bare, checked = model.predict(**fields, bound="none"), model.predict(**fields)
    solved, kept = dcrm.solve(physics=model.physics, **fields), ~checked.refined
    for name, expected in stored(case, "predict").items():
        assert checked[name].shape == expected.shape
        if name == "error_bound":  # it is no part of the model, and must only stay as sharp
            assert (checked[name] < 1.5 * expected).all()
        elif name == "relative_residual":
            np.testing.assert_allclose(checked[name][kept], expected[kept], 1e-2)
        else:  # float32's rounding, which a bending plate magnifies
            assert distance(bare[name], expected) < 3e-5, name
    for name, expected in stored(case, "solve").items():
        assert distance(solved[name], expected) < 1e-10, name


@pytest.mark.parametrize("case", CASES)
def test_each_case_draws_the_samples_that_it_did(case, example):
    """A resumed run draws its samples again."""
    (node,) = stored(case, "case").values()
    drawn = build(yaml.safe_load(str(node)), "case", object).sample(2, np.random.default_rng(7))
    for name, expected in stored(case, "input").items():
        np.testing.assert_allclose(drawn[name], expected, rtol=1e-9, atol=1e-12)


@pytest.mark.parametrize("name", ["unet", "multigrid"])
def test_full_sized_surrogates_predict_what_they_did(name):
    expected = np.load(FORMATS / "expected-v1.npz")
    model = dcrm.load(FORMATS / f"{name}-v1.safetensors")
    result = model.predict(source=expected["source"], boundary=expected["boundary"], bound="none")
    assert distance(result.solution, expected[name]) < 1e-5


def test_a_stopped_run_resumes(tmp_path):
    run = shutil.copytree(FORMATS / "run-v1", tmp_path / "run")
    cli("train", f"resume={run}")
    assert [row["step"] for row in RunFolder(run).read_history()] == [2, 4]
    whole = "model.widths=[4]", "trainer.max_steps=4", "trainer.val_check_interval=2"
    whole += ("+optimizer.momentum=0.9",)  # the default when that run was made
    expected = weights(train(tmp_path / "whole", *whole))
    torch.testing.assert_close(weights(run), expected, rtol=0, atol=2e-5)


@pytest.mark.parametrize("optimizer", ["muon", "adam"])
def test_a_run_of_version_2_resumes_within_a_pass_and_ends_as_it_would_have(optimizer, tmp_path):
    run = shutil.copytree(FORMATS / "runs-v2" / optimizer, tmp_path / "run")
    cli("train", f"resume={run}")
    assert [row["step"] for row in RunFolder(run).read_history()] == [5, 10, 14]
    expected = load_file(run / "uninterrupted.safetensors")
    torch.testing.assert_close(weights(run), expected, rtol=0, atol=2e-5)


def test_a_familys_checkpoint_of_version_2_resumes(tmp_path):
    run = shutil.copytree(FORMATS / "runs-v2" / "family", tmp_path / "run")
    (first,) = RunFolder(run).read_history()
    with quickly():
        cli("train", f"resume={run}", "+trainer.max_time=null")
    history = RunFolder(run).read_history()
    assert (history[0], len(history)) == (first, 2)
    assert RunFolder(run).read_metrics()["val/objective"] <= first["val/objective"]


def test_results_are_read_back(tmp_path):
    options = "--keys", "boundary=solution", "--no-check-labels"
    cli("solve", FORMATS / "results-v1.npz", "-o", tmp_path / "out.npz", *options)
    assert np.load(tmp_path / "out.npz")["solution"].shape == (2, 12, 11)


@pytest.mark.parametrize("name", ["poisson", "poisson3d", "elasticity", "neo_hookean"])
def test_surrogates_of_format_2_predict_what_they_did(name):
    with np.load(FORMATS / "shipped-v2" / f"{name}.npz") as file:
        fields = dict(file)
    expected = fields.pop("predicted")
    model = dcrm.load(FORMATS / "shipped-v2" / f"{name}.safetensors")
    assert distance(model.predict(**fields).solution, expected) < 1e-5
