"""Training on the simulated device: what a step launches and copies, and what comes out."""

import numpy as np
import pytest
import torch
from helpers import checkpoints, logged, metrics, refused, smoke, train, weights
from lightning import Callback
from simulated import device

from dcrm.cases import Parametric
from dcrm.training import SurrogateModule, _datasets

SMALL = "case.resolution=7", "model.widths=[4]", "trainer.max_steps=6"


class Counter(Callback):
    """Counts from the end of the second step to the end of the last, which no log lies between."""

    counts = None

    def on_train_batch_end(self, trainer, *_):
        if trainer.global_step == 2:
            self.block = device.counting()
            Counter.counts = self.block.__enter__()
        if trainer.global_step == trainer.max_steps:
            self.block.__exit__(None, None, None)


def counted(folder, *overrides):
    """The counts of two steps, with the start of a new pass over the samples between them."""
    counting = f"+callbacks.counter._target_={__name__}.Counter", "monitor.errors=false"
    short = "trainer.max_steps=4", "case.train_samples=6", "case.test_samples=1", "batch_size=2"
    train(folder, *device.TRAINER, *counting, *short, "case.validation_samples=1", *overrides)
    return Counter.counts


@pytest.mark.parametrize(
    "overrides",
    [
        "method=cpinn case=neumann",
        "method=data case=periodic callbacks=ema",
        "method=hybrid method.labelled_samples=6",
        "method.scheme=paper method.quadrature=trapezoid",
        "model=unet_paper model.width=1 case.resolution=64 schedule.settle=0.6",
        "model=fno model.modes=4 trainer.precision=bf16-mixed",
        "case=elasticity model.cycles=1 case.resolution=7",
        "case=porous case.resolution=5 model.cycles=1",
        "case=porous_solid case.resolution=5 model.cycles=1",
        "model=custom model.module._target_=own_parts.RandomFeatures method=cpinn "
        "method._target_=own_parts.Balanced",
    ],
)
def test_no_step_waits_for_the_host(overrides, tmp_path):
    assert not counted(tmp_path, *overrides.split()).copies


def test_resampling_uploads_only_the_parameters_of_each_new_pass(tmp_path):
    copies = counted(tmp_path, "case.resample=true", "case.train_samples=2").copies
    assert list(copies.values()) == [2]


def test_a_step_of_case_3_takes_under_400_kernels(tmp_path):
    counts = counted(tmp_path, "case.resolution=128")
    assert not counts.copies
    assert 200 < counts.kernels / 2 < 400


def test_a_device_gives_the_cpus_results_whether_or_not_the_samples_fit(
    tmp_path, monkeypatch, capsys
):
    overrides = *SMALL, "method=data", "case.resample=true", "case.train_samples=4"
    on_cpu = train(tmp_path / "cpu", *overrides)
    held = train(tmp_path / "held", *overrides, *device.TRAINER)
    assert "do not fit" not in capsys.readouterr().out
    monkeypatch.setattr(_datasets, "_SHARE_OF_MEMORY", -1)
    streamed = train(tmp_path / "streamed", *overrides, *device.TRAINER)
    assert "sent a batch at a time" in capsys.readouterr().out
    for run in (held, streamed):
        torch.testing.assert_close(weights(run), weights(on_cpu), rtol=0, atol=1e-5)
        for name in ("test/rel_l2", "test/flux_rel_l2", "val/objective"):
            assert metrics(run)[name] == pytest.approx(metrics(on_cpu)[name], rel=1e-4)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"values": "fixed", "dim": 3},
        {"source": "waves", "edges": dict.fromkeys(["left", "right", "bottom", "top"], "periodic")},
        {"balance": True, "edges": dict.fromkeys(["left", "right", "bottom", "top"], "neumann")},
    ],
)
def test_samples_drawn_on_a_device_are_those_of_the_host(options):
    case = Parametric(resolution=9, train_samples=5, **options)
    (first,) = case._splits(0, ["train"])["train"]
    (there,) = case._redraw([first.to(device.DEVICE)], np.random.default_rng(1))
    (here,) = case._redraw([first], np.random.default_rng(1))
    assert there.boundary.device == device.DEVICE
    torch.testing.assert_close(there.to("cpu").fields, here.fields)
    assert not here.fields["source"].equal(first.fields["source"])


def test_steps_that_the_scaler_skips_are_logged_and_a_run_of_none_else_fails(tmp_path, monkeypatch):
    def overflow(module):
        if module.global_step < skipped:
            next(module.parameters()).grad.fill_(torch.inf)

    monkeypatch.setattr(SurrogateModule, "on_after_backward", overflow)
    half = *SMALL, *device.TRAINER, "trainer.precision=16-mixed", "trainer.log_every_n_steps=1"
    skipped = 4
    run = train(tmp_path / "some", *half, "logger=csv", "optimizer=adam", "+optimizer.fused=true")
    assert logged(run, "train/skipped_steps") == [1, 2, 3, 4, 4, 4]
    assert metrics(run)["skipped_steps"] == 4
    skipped = 6
    assert "All 6 steps were skipped" in refused(*smoke(tmp_path / "all", *half))
    assert not (tmp_path / "all" / "metrics.json").exists()


def test_what_16_mixed_cannot_train_is_refused_before_training(tmp_path):
    half = smoke(tmp_path / "run", *device.TRAINER, "trainer.precision=16-mixed")
    assert "bf16-mixed" in refused(*half, "model=fno", "model.modes=4")
    assert "L-BFGS" in refused(*half, "optimizer=lbfgs")
    assert not list(tmp_path.iterdir())


def test_running_out_of_memory_names_what_to_lower_and_keeps_the_checkpoints(tmp_path, monkeypatch):
    def run_out(module, _):
        if module.global_step == 4:
            raise torch.OutOfMemoryError("CUDA out of memory. Tried to allocate 2.00 GiB")

    monkeypatch.setattr(SurrogateModule, "on_before_backward", run_out)
    message = refused(*smoke(tmp_path, *SMALL, "trainer.val_check_interval=2"))
    assert "batch_size (now 2), or model.widths (now [4])" in message
    assert len(checkpoints(tmp_path)) == 2
