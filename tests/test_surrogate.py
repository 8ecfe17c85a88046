"""Saved surrogates: loading, predicting and exporting."""

import json
import pickle
import shutil
import subprocess
import sys

import numpy as np
import pytest
import safetensors
import torch
from helpers import cli, distance, mesh, metrics, onnx_error, refused, train
from safetensors.torch import load_file, save_file
from scipy import io

import dcrm
from dcrm.cases import Cantilever, Parametric, Phases

FIELDS = Parametric(resolution=17).sample(3, np.random.default_rng(9))
pytestmark = pytest.mark.filterwarnings("ignore::dcrm.AccuracyWarning")


def test_predict_needs_the_one_file_alone_and_no_lightning(unet_run, tmp_path):
    shutil.copy(unet_run / "surrogate.safetensors", tmp_path / "model.safetensors")
    np.savez(tmp_path / "in.npz", **FIELDS)
    script = """if True:
        import sys
        from dcrm._cli.main import main
        main("predict model.safetensors in.npz -o out.npz --picture out.png".split())
        main("solve in.npz -o exact.npz".split())
        assert not {"lightning", "hydra"} & sys.modules.keys()
    """
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=True)
    expected, written = dcrm.load(unet_run).predict(**FIELDS), np.load(tmp_path / "out.npz")
    for name in ("solution", "error_bound"):
        np.testing.assert_allclose(written[name], expected[name])
    assert (tmp_path / "out.png").read_bytes().startswith(b"\x89PNG")


def test_the_saved_model_has_the_error_that_training_reported(unet_run):
    case = Parametric(resolution=17, train_samples=16, validation_samples=4, test_samples=8)
    (problem,) = case._splits(0)["test"]
    predicted = dcrm.load(unet_run).predict(**problem.fields, bound="none").solution
    errors = list(map(distance, predicted, dcrm.solve(**problem.fields).solution))
    assert metrics(unet_run)["test/rel_l2"] == pytest.approx(np.mean(errors), rel=1e-5)
    assert metrics(unet_run)["test/rel_l2_max"] == pytest.approx(np.max(errors), rel=1e-5)


def test_the_shipped_surrogates_need_no_training(tmp_path, capsys):
    np.savez(tmp_path / "in.npz", **FIELDS)
    cli("predict", "builtin:poisson", tmp_path / "in.npz", "-o", tmp_path / "out.npz")
    assert "Warning" not in capsys.readouterr().err
    assert distance(np.load(tmp_path / "out.npz")["solution"], dcrm.solve(**FIELDS).solution) < 1e-3
    assert "builtin:poisson3d" in refused("predict", "builtin:heat", "in.npz", "-o", "out.npz")
    copied = pickle.loads(pickle.dumps(dcrm.load("builtin:poisson")))
    np.testing.assert_array_equal(
        copied.predict(**FIELDS).solution, np.load(tmp_path / "out.npz")["solution"]
    )


def test_results_have_a_sample_axis_only_if_a_field_does(multigrid_run):
    model, source = dcrm.load(multigrid_run), torch.ones(9, 7, requires_grad=True)
    assert model.predict(source=source).solution.shape == (9, 7)
    assert model.predict(source=source[None]).error_bound.shape == (1,)
    assert model.predict(source=source, coefficient=np.ones((4, 9, 7))).solution.shape == (4, 9, 7)


def test_a_large_bound_is_refined_by_default_or_to_a_tolerance(unet_run, tmp_path, capsys):
    foreign = np.random.default_rng(0).normal(size=(2, 17, 17)) * 1e3
    result = dcrm.load(unet_run).predict(source=foreign)
    assert result.refined.all() and (result.error_bound <= 0.01).all()
    np.save(tmp_path / "in.npy", foreign)
    cli("predict", unet_run, tmp_path / "in.npy", "-o", tmp_path / "out.npz", "--tolerance", 1e-6)
    assert "Refined 2 of 2, in" in capsys.readouterr().out
    assert (
        distance(np.load(tmp_path / "out.npz")["solution"], dcrm.solve(source=foreign).solution)
        < 1e-6
    )


@pytest.mark.parametrize(
    ("change", "expected"),
    [
        (
            {"source": np.ones((18, 17)), "boundary": 0, "boundary_type": None},
            "built for a grid of 17 x 17",
        ),
        ({"size": (2, 1)}, "on 2 x 1"),
        ({"boundary_type": np.eye(17)}, "one boundary_type"),
        ({"coefficient": 2}, "coefficient = 1 everywhere"),
        ({"mask": np.arange(256).reshape(16, 16) > 0}, "one mask"),
        ({"sources": 1}, "Did you mean 'source'"),
        ({"tolerance": 0}, "tolerance must be at least"),
        ({"steps": 2}, "not a time step"),
    ],
)
def test_what_the_model_was_not_built_for_is_refused(unet_run, change, expected):
    with pytest.raises(dcrm.InputError, match=expected):
        dcrm.load(unet_run).predict(**FIELDS | change)


def test_physical_units_cost_no_accuracy(multigrid_run):
    x, y = mesh((40, 25), (0.1, 0.05))
    fields = {"source": 3e4 * (x > y), "coefficient": 400, "boundary": 298.0, "size": (0.1, 0.05)}
    predicted, exact = dcrm.load(multigrid_run).predict(**fields), dcrm.solve(**fields)
    assert distance(predicted.solution - 298, exact.solution - 298) < 1e-3


@pytest.mark.parametrize("name", ["ADlet", "DSine", "HSink"])
def test_the_fields_model_serves_the_heat_layouts(name, multigrid_run, shared, tmp_path):
    path = shared / "heat-layout" / f"{name}.mat"
    cli("predict", multigrid_run, path, "-o", tmp_path / "predicted.mat", "--no-check-labels")
    cli("solve", path, "-o", tmp_path / "exact.mat", "--no-check-labels")
    predicted, exact = (
        io.loadmat(tmp_path / f"{n}.mat")["solution"] - 298 for n in ("predicted", "exact")
    )
    assert distance(predicted, exact) < 0.005


def rewritten(run, path, change):
    with safetensors.safe_open(run / "surrogate.safetensors", "pt") as file:
        description = json.loads(file.metadata()["dcrm"])
    save_file(
        load_file(run / "surrogate.safetensors"), path, {"dcrm": json.dumps(description | change)}
    )
    return path


def test_files_that_are_no_good_surrogate(unet_run, tmp_path):
    (tmp_path / "cut").write_bytes((unet_run / "surrogate.safetensors").read_bytes()[:-100])
    save_file({"w": torch.ones(1)}, tmp_path / "foreign")
    faults = {
        tmp_path / "cut": "truncated",
        tmp_path / "foreign": "no dcrm surrogate",
        tmp_path: "no surrogate at",
        rewritten(unet_run, tmp_path / "new", {"format_version": 4}): "Upgrade dcrm",
        rewritten(unet_run, tmp_path / "code", {"physics": {"name": "this.s"}}): "--trust-code",
    }
    for path, expected in faults.items():
        assert expected in refused("predict", path, "in.npz", "-o", tmp_path / "out.npz")
    assert "this" not in sys.modules


def test_a_time_step_rolls_out_and_reports_a_residual(tmp_path):
    run = train(tmp_path / "run", "case=allen_cahn", "case.physics.epsilon=0.06")
    fields = Phases(resolution=17).sample(2, np.random.default_rng(0))
    np.savez(tmp_path / "in.npz", **fields)
    cli("predict", run, tmp_path / "in.npz", "-o", tmp_path / "out.npz", "--steps", 10)
    result = np.load(tmp_path / "out.npz")
    exact = dcrm.solve(physics=dcrm.load(run).physics, steps=10, **fields)
    assert distance(result["trajectory"], exact.trajectory) < 0.02
    assert (np.diff(result["free_energy"]) < 0).all()
    assert result["relative_residual"].shape == (2, 10)
    assert "error_bound" not in result


def test_onnx_reproduces_the_unet(unet_run, tmp_path):
    assert onnx_error(unet_run, tmp_path, FIELDS) < 1e-5


def test_onnx_reproduces_the_multigrid_unet_on_a_grid_of_ones_own(tmp_path):
    source, coefficient, boundary = np.random.default_rng(0).uniform(1, 3, (3, 3, 9, 7))
    types = np.zeros((9, 7))
    types[0], types[-1] = 1, 2
    fields = {
        "source": source,
        "coefficient": coefficient,
        "boundary": boundary,
        "boundary_type": types,
    }
    fields |= {"size": (2, 1), "periodic": (False, True)}
    np.savez(tmp_path / "like.npz", **fields)
    run = train(tmp_path / "run", "case=fields", "model.cycles=2", "trainer.max_steps=2")
    assert onnx_error(run, tmp_path, fields, "--like", tmp_path / "like.npz") < 1e-5


def test_onnx_reproduces_elasticity_with_holes(tmp_path):
    run = train(
        tmp_path / "run",
        "case=elasticity",
        "case.domain=holes",
        "model.cycles=1",
        "model.bottom=2",
        "trainer.max_steps=2",
    )
    fields = Cantilever(resolution=17, domain="holes").sample(3, np.random.default_rng(0))
    assert onnx_error(run, tmp_path, fields) < 1e-5
