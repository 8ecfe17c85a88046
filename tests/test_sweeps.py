"""Sweeps, reports and several processes."""

import csv
import shutil
import statistics

import pytest
import torch
from helpers import cli, metrics, refused, spawn, train, weights
from hydra import compose, initialize_config_dir

from dcrm._report.run_folder import RunFolder
from dcrm.training._app import CONF

SHORT = ["trainer.max_steps=6", "trainer.val_check_interval=3", "model.widths=[4,4]"]


def table(folder):
    return list(csv.DictReader((folder / "report.csv").read_text().splitlines()))


def test_a_sweep_outlives_a_failed_job_and_ends_with_a_report(tmp_path, capsys):
    grid = ["case.resolution=2,9", "seed=0,1", "method=data"]
    with pytest.raises(SystemExit) as stop:
        cli("train", "-m", "experiment=smoke", *grid, *SHORT, f"hydra.sweep.dir={tmp_path}")
    assert stop.value.code == 1
    failed, finished = table(tmp_path)
    assert (failed["variant"], failed["failed"], failed["test_rel_l2"]) == (
        "case.resolution=2",
        "2",
        "",
    )
    errors = [metrics(tmp_path / f"{2 + k}_data-case3-unet-seed{k}")["test/rel_l2"] for k in (0, 1)]
    assert float(finished["test_rel_l2"]) == pytest.approx(statistics.mean(errors))
    assert float(finished["test_rel_l2_std"]) == pytest.approx(statistics.stdev(errors))
    assert float(finished["label_seconds"]) > 0
    page = (tmp_path / "report.html").read_text()
    assert page.count('src="data:image/png') == page.count("src=") == 2
    assert "at least 3 nodes" in page
    assert "2 failed" in capsys.readouterr().out


def test_report_shows_unfinished_runs_and_keeps_users_text_as_text(unet_run, tmp_path):
    shutil.copytree(unet_run, tmp_path / "runs" / "whole")
    odd = RunFolder(shutil.copytree(unet_run, tmp_path / "runs" / "<b>half|way"))
    odd.metrics.unlink()
    config = odd.read_config()
    config["choices"]["method"] = r"=1+$\oops$<script>"
    odd.write_config(config)
    first, last = odd.read_history()
    cli(
        "report",
        tmp_path / "runs",
        "-o",
        tmp_path,
        "--target",
        (first["val/rel_l2"] + last["val/rel_l2"]) / 2,
    )

    unfinished, finished = table(tmp_path)
    assert (unfinished["unfinished"], unfinished["method"][:2]) == ("1", "'=")
    assert float(finished["steps_to_target"]) == last["step"]
    assert float(finished["seconds_to_target"]) == last["seconds"]
    assert "<script>" not in (tmp_path / "report.html").read_text()
    assert r"\<b\>half\|way, unfinished" in (tmp_path / "report.md").read_text()
    assert "no run in" in refused("report", tmp_path / "figures")


def test_a_sweep_on_two_processes_matches_one_process(tmp_path):
    # Seven samples do not divide by two, and at this size no batch holds more than two.
    shared = [
        *SHORT,
        "case.test_samples=7",
        "case.resolution=210",
        "trainer.precision=64-true",
        "monitor.samples=1",
    ]
    sweep = [
        "-m",
        "experiment=smoke",
        "trainer=ddp_cpu",
        "method=data",
        f"hydra.sweep.dir={tmp_path / 'sweep'}",
    ]
    result = spawn("train", *sweep, *shared)
    assert result.returncode == 0, result.stderr
    assert "Warning" not in result.stderr
    assert result.stdout.count("Relative L2 error") == 1
    two = tmp_path / "sweep" / "0_data-case3-unet-seed0"
    one = train(tmp_path / "one", "method=data", *shared)
    torch.testing.assert_close(weights(two), weights(one), rtol=1e-7, atol=1e-9)
    for name in ("test/rel_l2", "test/rel_l2_max", "test/abs_error"):
        assert metrics(two)[name] == pytest.approx(metrics(one)[name], rel=1e-8)
    assert len(list(two.glob("events.*"))) == 1
    assert [row["finished"] for row in table(tmp_path / "sweep")] == ["1"]


def test_the_slurm_recipe_asks_for_a_task_for_each_gpu():
    overrides = ["hydra/launcher=slurm", "trainer=ddp", "trainer.devices=4", "trainer.num_nodes=2"]
    with initialize_config_dir(str(CONF), version_base="1.3"):
        launcher = compose("config", overrides, return_hydra_config=True).hydra.launcher
    assert (launcher.nodes, launcher.tasks_per_node, launcher.gpus_per_node) == (2, 4, 4)
    assert launcher._target_.endswith("SlurmLauncher")
