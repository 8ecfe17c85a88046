"""Stopping, resuming, and what is left after a fault."""

import errno
import shlex
import shutil
import signal
import subprocess
import time
from pathlib import Path

import pytest
import torch
from filelock import FileLock
from helpers import (
    assert_same_run,
    checkpoints,
    cli,
    command,
    refused,
    smoke,
    stopped,
    train,
    weights,
    without_pictures,
)

from dcrm.training._module import SurrogateModule
from scripts.stress import training

LONG = [
    "trainer.max_steps=90",
    "trainer.val_check_interval=7",
    "model.widths=[4,4]",
    "monitor.errors=false",
]


@pytest.fixture(scope="module")
def uninterrupted(tmp_path_factory):
    return train(tmp_path_factory.mktemp("whole") / "run", *LONG)


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM], ids=lambda s: s.name)
def test_after_a_signal_resume_ends_where_an_uninterrupted_run_does(
    number, uninterrupted, tmp_path
):
    run = tmp_path / "run"
    with subprocess.Popen(
        command(*smoke(run, *LONG)),
        stderr=subprocess.PIPE,
        text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.default_int_handler),
    ) as process:
        while not checkpoints(run) and process.poll() is None:
            time.sleep(0.01)
        process.send_signal(number)
        messages = process.communicate()[1]
    assert process.returncode != 0
    assert "Traceback" not in messages
    assert not (run / "metrics.json").exists()
    cli("train", f"resume={run}")
    assert_same_run(run, uninterrupted)


def test_workers_end_with_a_killed_parent_and_the_run_resumes(uninterrupted, tmp_path):
    with subprocess.Popen(
        command(*smoke(tmp_path, *LONG, "trainer=ddp_cpu")),
        stderr=subprocess.PIPE,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_IGN),  # as in the background
    ) as process:
        while not checkpoints(tmp_path) and process.poll() is None:
            time.sleep(0.01)
        process.kill()
        process.communicate()  # returns once the workers too have closed the pipe
    assert not (tmp_path / "metrics.json").exists()
    cli("train", f"resume={tmp_path}", "trainer.devices=1")
    torch.testing.assert_close(weights(tmp_path), weights(uninterrupted), rtol=0, atol=1e-3)


def test_resume_before_the_first_checkpoint_from_a_path_that_needs_quoting(
    uninterrupted, tmp_path, capsys
):
    run = stopped(tmp_path / "my run, lr=1", 3, *LONG)
    cli("train", *shlex.split(capsys.readouterr().err.rpartition("Carry on with ")[2]))
    assert_same_run(run, uninterrupted)


def test_resume_after_the_last_checkpoint(uninterrupted, tmp_path):
    run = shutil.copytree(uninterrupted, tmp_path / "run")
    (run / "metrics.json").unlink()
    (run / "surrogate.safetensors").unlink()
    cli("train", f"resume={run}")
    assert_same_run(run, uninterrupted)


def test_resume_repeats_dropout_and_its_settling(tmp_path):
    overrides = ["model=unet_paper", "model.width=1", "case.resolution=64", "monitor.errors=false"]
    overrides += ["trainer.max_steps=6", "trainer.val_check_interval=2", "schedule.settle=0.9"]
    cli("train", f"resume={stopped(tmp_path / 'run', 3, *overrides)}")
    assert_same_run(tmp_path / "run", train(tmp_path / "whole", *overrides))


def test_a_truncated_checkpoint_falls_back_to_the_one_before(uninterrupted, tmp_path, capsys):
    run = stopped(tmp_path / "run", 30, *LONG)
    earlier, latest = checkpoints(run)
    good = earlier.read_bytes()
    for path in (earlier, latest):
        path.write_bytes(good[:1000])
    assert "truncated or damaged" in refused("train", f"resume={run}")
    earlier.write_bytes(good)
    cli("train", f"resume={run}")
    assert f"{latest} is truncated" in capsys.readouterr().err
    assert_same_run(run, uninterrupted)


def test_a_full_disk_destroys_no_checkpoint(uninterrupted, tmp_path):
    run, save = tmp_path / "run", torch.save

    def fill(checkpoint, file):
        if checkpoint["global_step"] < 20:
            return save(checkpoint, file)
        file.write(b"part")
        raise OSError(errno.ENOSPC, "No space left on device")

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(torch, "save", fill)
        assert "No space left on device" in refused(*smoke(run, *LONG))
    assert sorted(p.name for p in (run / "checkpoints").iterdir()) == [
        "step-000007.ckpt",
        "step-000014.ckpt",
    ]
    cli("train", f"resume={run}")
    assert_same_run(run, uninterrupted)


def test_a_nan_loss_stops_the_run_and_keeps_the_last_good_checkpoint(tmp_path, monkeypatch):
    def poison(module, *_):
        if module.global_step == 10:
            module.operator.weight.data.fill_(torch.nan)

    monkeypatch.setattr(SurrogateModule, "on_train_batch_start", poison)
    assert "NaN or infinite at step 11" in refused(*smoke(tmp_path, *LONG))
    (path,) = checkpoints(tmp_path)
    assert all(
        w.isfinite().all() for w in torch.load(path, weights_only=True)["state_dict"].values()
    )


def test_a_run_is_never_overwritten_changed_or_trained_twice_at_once(uninterrupted, tmp_path):
    before = {path: path.read_bytes() for path in uninterrupted.rglob("*.*") if path.is_file()}
    assert "already holds a run" in refused(*smoke(uninterrupted, "seed=1"))
    assert "seed cannot be set" in refused("train", f"resume={uninterrupted}", "seed=1")
    cli("train", f"resume={uninterrupted}")
    assert {path: path.read_bytes() for path in before} == before
    assert "no run folder" in refused("train", f"resume={tmp_path}")
    with FileLock(stopped(tmp_path / "run", 0, *LONG) / ".lock"):
        assert "another process" in refused("train", f"resume={tmp_path / 'run'}")


def test_default_names_can_be_pasted_into_a_command(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    cli("train", "experiment=smoke", *LONG, "trainer.max_steps=1")
    (run,) = Path("outputs").iterdir()
    assert run.name.endswith("dcrm-case3-unet-seed0")
    assert all(shlex.quote(str(p)) == str(p) and "=" not in str(p) for p in run.rglob("*"))
    cli("train", f"resume={checkpoints(run)[0]}")
    assert list(Path("outputs").iterdir()) == [run]


@pytest.mark.parametrize("seed", [0, 7])  # the second is in float64, with a weight average
def test_a_random_run_of_the_stress_test_is_right(seed):
    with without_pictures():
        assert training.trial(training.draw(seed)).outcome == "right"
