"""The step as a CUDA graph, on the simulated device and graph. `make gpu` does this on CUDA."""

import pytest
import torch
from helpers import cli, logged, metrics, refused, smoke, stopped, train, weights, without_pictures
from lightning import Callback
from simulated import device
from simulated.backend import SimulatedGraphs

from dcrm.training._capture.backends import BACKENDS
from dcrm.training._capture.step import CapturedStep
from scripts.gpu import checks

SMALL = *device.TRAINER, "case.resolution=7", "monitor.errors=false", "logger=csv"
UNET = *SMALL, "model.widths=[4]"
NET = *SMALL, "model=custom", "model.module._target_=own_parts.Net", "+model.module.width=3"
FIFTY = "trainer.max_steps=50", "trainer.val_check_interval=20"
EIGHT = "trainer.max_steps=8"


@pytest.fixture(autouse=True)
def graphs(monkeypatch):
    monkeypatch.setitem(BACKENDS, device.NAME, SimulatedGraphs)
    monkeypatch.setattr(SimulatedGraphs, "replays", 0)
    return SimulatedGraphs


def assert_alike(one, other, tolerance=1e-6):
    torch.testing.assert_close(weights(one), weights(other), rtol=0, atol=tolerance)
    losses = [logged(run, "train/loss")[-1] for run in (one, other)]
    assert losses[0] == pytest.approx(losses[1], rel=100 * tolerance)


@pytest.mark.parametrize("method", ["dcrm", "cpinn", "data", "hybrid"])
def test_fifty_captured_steps_across_a_resume_equal_eager_ones(method, graphs, tmp_path):
    overrides = *UNET, *FIFTY, f"method={method}"
    overrides += ("method.labelled_samples=8",) if method == "hybrid" else ()
    captured = stopped(tmp_path / "captured", 25, *overrides)
    cli("train", f"resume={captured}")
    kinds_of_batch = 2 if method == "hybrid" else 1
    assert graphs.replays == 25 + 30 - 2 * 3 * kinds_of_batch
    assert metrics(captured)["setup_seconds"] > 0
    assert metrics(captured)["replayed_steps"] == 50 - 2 * 4 * kinds_of_batch
    assert_alike(captured, train(tmp_path / "eager", *overrides, "capture=false"), tolerance=0)


def test_settling_and_a_loss_with_a_schedule_are_replayed_as_they_change(graphs, tmp_path):
    overrides = *NET, *FIFTY, "schedule.settle=0.8", "method=cpinn", "optimizer=muon"
    overrides += ("method._target_=own_parts.Ramped",)
    captured = stopped(tmp_path / "captured", 22, *overrides, "capture=true")
    cli("train", f"resume={captured}", "trust_code=true")
    assert graphs.replays == 22 + 30 - 4 * 3  # the fade is captured before and after the resume
    assert logged(captured, "train/progress")[-2:] == pytest.approx([0.6, 0.8])
    assert_alike(captured, train(tmp_path / "eager", *overrides, "capture=false"), tolerance=0)


@pytest.mark.parametrize(
    "overrides",
    [
        "optimizer=soap +optimizer.refresh_every=3 case.resample=true batch_size=4",
        "optimizer=adam callbacks=ema",
        "optimizer=plain_adam trainer.gradient_clip_val=1e-3",
        "optimizer._target_=torch.optim.RMSprop",
        "optimizer._target_=torch.optim.NAdam",
        "trainer.precision=bf16-mixed",
        "trainer.precision=64-true method.scheme=simpson case=neumann",
    ],
)
def test_each_way_of_training_is_captured(overrides, graphs, tmp_path):
    overrides = *UNET, EIGHT, *overrides.split()
    captured = train(tmp_path / "captured", *overrides)
    assert graphs.replays == 5
    assert_alike(captured, train(tmp_path / "eager", *overrides, "capture=false"), 1e-5)


@pytest.mark.parametrize(
    "model",
    [
        "case=holes model.cycles=1 model.bottom=2",
        "model=fno model.modes=2 model.width=2 model.layers=1",
        "case=porous case.resolution=5 model.cycles=1",
        "case=porous_solid case.resolution=5 model.cycles=1",
    ],
)
def test_each_model_is_captured_and_its_checkpoint_resumes_eagerly(model, graphs, tmp_path):
    overrides = *SMALL, *model.split(), EIGHT, "trainer.val_check_interval=6"
    captured = stopped(tmp_path / "captured", 7, *overrides)
    assert graphs.replays == 4
    cli("train", f"resume={captured}", "capture=false")
    assert_alike(captured, train(tmp_path / "eager", *overrides, "capture=false"), 1e-5)


ONE_CYCLE = "{_target_:torch.optim.lr_scheduler.OneCycleLR,max_lr:1e-3,total_steps:8}"


@pytest.mark.parametrize(
    ("overrides", "reason"),
    [
        ("optimizer._target_=torch.optim.SGD", "SGD is not capturable"),
        ("+trainer.accumulate_grad_batches=2", "accumulated"),
        ("trainer.precision=16-mixed", "16-mixed decides on the host"),
        ("+callbacks.own._target_=own_parts.Scheduler", "Scheduler.on_before_backward"),
        ("method=cpinn method._target_=own_parts.Ramped", "state in your Ramped"),
        (f"++scheduler={ONE_CYCLE}", "more of the optimiser than its learning rate"),
        ("capture=true method=cpinn method._target_=own_parts.Peeking", "reads values back"),
        ("capture=true method=cpinn method._target_=own_parts.Counting", "did not give the same"),
    ],
)
def test_a_step_that_would_be_wrong_runs_eagerly_and_says_why(
    overrides, reason, graphs, tmp_path, capsys
):
    overrides = *UNET, EIGHT, *overrides.split()
    run = train(tmp_path / "run", *overrides)
    assert reason in capsys.readouterr().out
    assert graphs.replays == (1 if "Counting" in overrides[-1] else 0)
    if "Counting" not in overrides[-1]:  # the check itself has called that loss
        assert_alike(run, train(tmp_path / "eager", *overrides, "capture=false"))


def test_a_capture_that_fails_takes_no_step_and_loses_none(monkeypatch, tmp_path, capsys):
    def fail(self, step):
        raise RuntimeError("operation not permitted when stream is capturing")

    monkeypatch.setattr(SimulatedGraphs, "capture", fail)
    run = train(tmp_path / "run", *UNET, EIGHT)
    assert "capturing it failed (operation not permitted" in capsys.readouterr().out
    assert_alike(run, train(tmp_path / "eager", *UNET, EIGHT, "capture=false"), tolerance=0)


def test_running_out_of_memory_in_the_check_gives_up_the_graph_and_not_the_run(
    graphs, monkeypatch, tmp_path, capsys
):
    def step_unless_a_graph_is_held(self, batch, step=CapturedStep._step):
        terms = step(self, batch)
        if graphs.replays and self._graphs:
            raise torch.OutOfMemoryError
        return terms

    monkeypatch.setattr(CapturedStep, "_step", step_unless_a_graph_is_held)
    run = train(tmp_path / "run", *UNET, EIGHT)
    assert "memory does not hold a graph" in capsys.readouterr().out
    assert_alike(run, train(tmp_path / "eager", *UNET, EIGHT, "capture=false"), tolerance=0)


class GradientNorms(Callback):
    def on_train_start(self, *_):
        GradientNorms.seen = []

    def on_train_batch_end(self, trainer, module, *_):
        self.seen.append(float(module.operator.network.head.weight.grad.norm()))


def test_a_callback_reads_each_steps_own_gradients(tmp_path):
    seen, watch = [], f"+callbacks.norms._target_={__name__}.GradientNorms"
    for capture in ("true", "false"):
        train(
            tmp_path / capture,
            *UNET,
            EIGHT,
            watch,
            "trainer.val_check_interval=6",
            f"capture={capture}",
        )
        seen.append(GradientNorms.seen)
    assert seen[0] == seen[1]


def test_a_demand_to_capture_that_cannot_be_met_is_refused_before_training(tmp_path):
    assert "only CUDA has graphs" in refused(*smoke(tmp_path / "run", "capture=true"))
    assert "LBFGS" in refused(*smoke(tmp_path / "run", *UNET, "capture=true", "optimizer=lbfgs"))
    assert not list(tmp_path.iterdir())


def test_a_nan_in_a_replay_stops_the_run_and_is_not_saved(tmp_path):
    poison = "+callbacks.poison={_target_:own_parts.Poison,step:7}"
    overrides = *UNET, poison, "trainer.val_check_interval=5", "trainer.log_every_n_steps=100"
    assert "NaN or infinite at step 8" in refused(*smoke(tmp_path, *overrides))
    assert [path.name for path in (tmp_path / "checkpoints").iterdir()] == ["step-000005.ckpt"]


def test_make_gpus_check_passes_a_right_graph_and_fails_an_eager_step(graphs, capsys):
    small = *device.TRAINER, "case.resolution=7", "model.widths=[4]", "trainer.max_steps=8"
    with without_pictures():
        assert checks.check("unet", "method=dcrm", small)
        assert not checks.check("unet", "+trainer.accumulate_grad_batches=2", small)
    assert "captured | 0e+00 | 0e+00 | ok" in capsys.readouterr().out
