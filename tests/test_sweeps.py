"""Sweeps, reports and several processes."""

import csv
import shutil
import statistics

import pytest
import torch
from helpers import (
    cli,
    composed,
    job,
    logged,
    metrics,
    refused,
    same_weights,
    spawn,
    train,
    weights,
)
from hydra import compose, initialize_config_dir

from dcrm._report.run_folder import RunFolder
from dcrm.training._composing import CONF
from dcrm.training._runs import Run
from dcrm.training._sweeps import _share_of_machine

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
    assert page.count('src="data:image/png') == page.count("src=") == 3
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
        "logger=[tensorboard,csv]",
        "trainer.log_every_n_steps=2",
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
    assert logged(two, "train/loss") == pytest.approx(logged(one, "train/loss"), rel=1e-8)
    assert len(list(two.glob("events.*"))) == 1
    assert [row["finished"] for row in table(tmp_path / "sweep")] == ["1"]


@pytest.mark.parametrize(
    "strategy",
    [
        "ddp_find_unused_parameters_true",
        "{_target_:lightning.pytorch.strategies.DDPStrategy,find_unused_parameters:true}",
    ],
)
def test_any_ddp_strategy_is_spawned_rather_than_running_the_command_again(strategy, tmp_path):
    chosen = job(tmp_path, "trainer=ddp_cpu", f"trainer.strategy={strategy}").trainer.strategy
    assert (chosen._start_method, chosen._ddp_kwargs) == ("spawn", {"find_unused_parameters": True})


def test_the_slurm_recipe_asks_for_a_task_for_each_gpu():
    overrides = ["hydra/launcher=slurm", "trainer=ddp", "trainer.devices=4", "trainer.num_nodes=2"]
    with initialize_config_dir(str(CONF), version_base="1.3"):
        launcher = compose("config", overrides, return_hydra_config=True).hydra.launcher
    assert (launcher.nodes, launcher.tasks_per_node, launcher.gpus_per_node) == (2, 4, 4)
    assert launcher._target_.endswith("SlurmLauncher")


def test_a_job_on_a_cpu_asks_slurm_for_no_gpu():
    with initialize_config_dir(str(CONF), version_base="1.3"):
        config = compose(
            "config", ["hydra/launcher=slurm", "trainer=cpu"], return_hydra_config=True
        )
    assert config.hydra.launcher.gpus_per_node is None


@pytest.mark.parametrize("override", ["trainer.devices=2,4", "trainer=cpu,gpu", "trainer=ddp"])
def test_a_sweep_that_slurm_cannot_be_asked_for_is_refused(override, tmp_path):
    sweep = "-m", "hydra/launcher=slurm", f"hydra.sweep.dir={tmp_path / 'sweep'}"
    assert "Slurm" in refused("train", *sweep, override)
    assert not list(tmp_path.iterdir())


def test_jobs_side_by_side_end_as_they_would_alone(tmp_path):
    sweep = "-m", "hydra/launcher=local", "hydra.launcher.n_jobs=2", f"hydra.sweep.dir={tmp_path}"
    quick = *SHORT, "monitor.errors=false", "logger=none"
    result = spawn("train", *sweep, "experiment=smoke", *quick, "seed=0,1")
    assert result.returncode == 0, result.stderr
    assert [row["finished"] for row in table(tmp_path)] == ["2"]
    alone = train(tmp_path / "alone", *quick, "seed=1")
    assert same_weights(weights(tmp_path / "1_dcrm-case3-unet-seed1"), weights(alone))


def test_jobs_side_by_side_get_a_gpu_each(tmp_path, monkeypatch):
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 2)
    overrides = ["hydra/launcher=local", f"hydra.sweep.dir={tmp_path}"]
    with initialize_config_dir(str(CONF), version_base="1.3"):
        config = compose("config", overrides, return_hydra_config=True)
    assert config.hydra.launcher.n_jobs == 2
    first, second, third = (Run.new(composed(), RunFolder(tmp_path / name)) for name in "abc")
    with _share_of_machine(first, config.hydra):
        for later in (second, third):
            with _share_of_machine(later, config.hydra):
                assert later.config.trainer["devices"] == [1]
    assert first.config.trainer["devices"] == [0]
