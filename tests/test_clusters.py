"""Requeues, time limits and devices. Slurm is its variables and a stand-in for scontrol."""

import os
import pickle
import subprocess
from multiprocessing.reduction import ForkingPickler
from pathlib import Path

import pytest
import torch
from helpers import (
    ROOT,
    assert_same_run,
    cli,
    command,
    job,
    metrics,
    refused,
    same_weights,
    smoke,
    spawn,
    train,
    weights,
)
from lightning.fabric.plugins.environments.lightning import find_free_network_port
from torch.utils._python_dispatch import TorchDispatchMode

import dcrm
from dcrm._grid.boundary import pad
from dcrm._grid.intake.arrays import build_problem
from dcrm._support.devices import moved, true_float32

pytestmark = pytest.mark.skipif(os.name != "posix", reason="it needs SIGUSR1")
RUN = ["model=custom", "model.module._target_=own_parts.Net", "monitor.errors=false"]
RUN += ["trainer.max_steps=24", "trainer.val_check_interval=7", "case.resample=true"]
RUN += ["+callbacks.slurm._target_=own_parts.Scheduler"]


@pytest.fixture(scope="module")
def uninterrupted(tmp_path_factory):
    return train(tmp_path_factory.mktemp("whole") / "run", *RUN)


@pytest.fixture
def slurm(tmp_path, monkeypatch):
    """Returns the file in which scontrol notes its arguments."""
    (scontrol := tmp_path / "scontrol").write_text(f'#!/bin/sh\necho "$@" >> {tmp_path}/asked\n')
    scontrol.chmod(0o755)
    monkeypatch.setenv("PATH", str(tmp_path), os.pathsep)
    monkeypatch.setenv("PYTHONPATH", str(ROOT / "tests"), os.pathsep)
    monkeypatch.setenv("SLURM_JOB_ID", "42")
    monkeypatch.setenv("SIGNAL_SENT", str(tmp_path / "sent"))
    monkeypatch.chdir(tmp_path)
    return tmp_path / "asked"


@pytest.mark.parametrize("step", [3, 13])  # between evaluations, and at one
def test_a_requeued_job_finds_its_folder_and_carries_on(step, uninterrupted, slurm, monkeypatch):
    monkeypatch.setenv("SIGNAL_AT", f"SIGUSR1 {step}")
    with pytest.raises(SystemExit):
        cli("train", "experiment=smoke", *RUN)
    (run,) = Path("outputs").iterdir()
    assert slurm.read_text() == "requeue 42\n"
    assert (run / "checkpoints" / f"step-{step + 1:06d}.ckpt").exists()
    assert not (run / "metrics.json").exists()
    monkeypatch.setenv("SLURM_RESTART_COUNT", "1")
    cli("train", "experiment=smoke", *RUN)
    assert list(Path("outputs").iterdir()) == [run]
    assert_same_run(run, uninterrupted)
    assert "already holds a run" in refused(*smoke(run, *RUN, "seed=1"))


def test_two_tasks_are_requeued_together_and_neither_hangs(slurm, tmp_path):
    shared = {"SLURM_NTASKS": "2", "SLURM_NTASKS_PER_NODE": "2", "SLURM_NODEID": "0"}
    shared |= {"MASTER_ADDR": "127.0.0.1", "SIGNAL_AT": "SIGUSR1 9"}
    alike = [*RUN[2:], "model.widths=[4,4]", "trainer.precision=64-true"]

    def srun(**variables):
        variables |= shared | {"MASTER_PORT": str(find_free_network_port())}
        tasks = [
            subprocess.Popen(
                command("train", "experiment=smoke", "trainer=ddp_cpu", *alike),
                env=os.environ | variables | {"SLURM_PROCID": rank, "SLURM_LOCALID": rank},
            )
            for rank in "01"
        ]
        try:
            return [task.wait(200) for task in tasks]
        finally:
            for task in tasks:
                task.kill()

    assert srun()[0] == 130
    assert slurm.read_text() == "requeue 42\n"
    assert srun(SLURM_RESTART_COUNT="1") == [0, 0]
    (run,) = Path("outputs").iterdir()
    expected = weights(train(tmp_path / "one", *alike))
    torch.testing.assert_close(weights(run), expected, rtol=1e-7, atol=1e-9)


def test_submitit_requeues_a_job_and_it_carries_on(uninterrupted, slurm, tmp_path, monkeypatch):
    monkeypatch.delenv("SLURM_JOB_ID")
    monkeypatch.setenv("SIGNAL_AT", "SIGUSR2 9")
    launcher = "hydra/launcher=submitit_local", f"hydra.sweep.dir={tmp_path / 'sweep'}"
    result = spawn("train", "-m", "experiment=smoke", *launcher, *RUN)
    assert result.returncode == 0, result.stderr
    (log,) = (tmp_path / "sweep").glob(".submitit/*/*_log.out")
    assert "Resuming from step-000010.ckpt" in log.read_text()
    assert_same_run(next((tmp_path / "sweep").glob("0_*")), uninterrupted)


def test_an_allocation_without_srun_runs_and_a_wrong_srun_is_told(slurm, tmp_path, monkeypatch):
    for name, value in {"NTASKS": "4", "PROCID": "0", "LOCALID": "0", "NODEID": "0"}.items():
        monkeypatch.setenv(f"SLURM_{name}", value)
    assert metrics(train(tmp_path / "run", "trainer.max_steps=2"))["steps"] == 2
    monkeypatch.setenv("SLURM_STEP_ID", "0")
    assert "srun started 4 tasks" in refused(*smoke(tmp_path / "other"))


def test_a_run_out_of_time_is_unfinished_and_resumes(uninterrupted, tmp_path, capsys):
    run = train(tmp_path / "run", *RUN, "+trainer.max_time=00:00:00:00")
    assert "max_time ran out at step 1 of 24" in capsys.readouterr().err
    assert not (run / "metrics.json").exists()
    assert dcrm.load(run, trust_code=True).physics == dcrm.physics.Poisson()
    cli("train", f"resume={run}", "trust_code=true")
    assert "ran out at step 2 of 24" in capsys.readouterr().err
    cli("train", f"resume={run}", "trust_code=true", "+trainer.max_time=null")
    assert_same_run(run, uninterrupted)


def test_spawned_processes_need_no_open_file_for_each_grid(tmp_path):
    data = job(tmp_path, "case=fields", "case.train_samples=400", "case.resolution=7").data
    before = len(list(Path("/dev/fd").iterdir()))
    sent = ForkingPickler.dumps(data)
    assert len(list(Path("/dev/fd").iterdir())) < before + 10
    for ours, theirs in zip(
        *(d.training_set.groups for d in (data, pickle.loads(sent))), strict=True
    ):
        assert same_weights(ours.fields, theirs.fields)


class AppleRules(TorchDispatchMode):
    """The meta device stands for one that has no float64, and cannot cast while it copies."""

    def __torch_dispatch__(self, function, types, arguments=(), options=None):
        (values, *_), options = arguments, options or {}
        if function is not torch.ops.aten._to_copy.default:
            return function(*arguments, **options)
        dtype, device = options.get("dtype") or values.dtype, options.get("device", values.device)
        if values.is_meta or device.type == "meta":
            assert torch.float64 not in (values.dtype, dtype)
        return torch.empty(values.shape, dtype=dtype, device=device)


def test_nothing_is_float64_on_the_way_to_or_from_a_device():
    problem = build_problem(dcrm.physics.Poisson(), {"source": torch.ones(4, 4)})
    with AppleRules():
        there = problem.to("meta", torch.float32).fields["source"]
        assert moved(there, "cpu", torch.float64).dtype == torch.float64
        with pytest.raises(AssertionError):
            there.to("cpu", torch.float64)


@pytest.mark.parametrize("periodic", [(False, False), (True, False)])
def test_deterministic_padding_is_the_same_without_reflecting(periodic):
    fields = {"source": torch.ones(5, 4), "boundary_type": torch.eye(5, 4), "periodic": periodic}
    problem = build_problem(dcrm.physics.Poisson(), fields)
    u = torch.rand(1, 1, 5, 4, dtype=torch.float64, requires_grad=True)
    expected = pad(u, problem)
    torch.use_deterministic_algorithms(True)
    try:
        with torch.profiler.profile() as profile:
            assert pad(u, problem).equal(expected)
    finally:
        torch.use_deterministic_algorithms(False)
    assert not [event for event in profile.events() if "reflection" in event.name]


@pytest.mark.parametrize("precision", ["high", "medium"])
def test_matrix_products_are_exact_inside_and_keep_the_users_setting_outside(precision):
    torch.set_float32_matmul_precision(precision)
    try:
        with true_float32(allow_tf32=True):
            assert torch.get_float32_matmul_precision() == "highest"
            assert torch.backends.cudnn.conv.fp32_precision == "tf32"
        assert torch.get_float32_matmul_precision() == precision
    finally:
        torch.set_float32_matmul_precision("highest")


def test_convolutions_are_asked_for_in_true_float32_and_then_left_as_they_were():
    before = torch.backends.cudnn.conv.fp32_precision
    with true_float32():
        assert torch.backends.cudnn.conv.fp32_precision == "ieee" != before
    assert torch.backends.cudnn.conv.fp32_precision == before
