"""Random training runs, each held to itself when it is paused and resumed, and to `dcrm.solve`."""

import contextlib
import io
import tempfile
import warnings
from pathlib import Path

import numpy as np
import torch
from safetensors.torch import load_file

import dcrm
from dcrm._report.run_folder import RunFolder
from dcrm.training._config import validate
from scripts.stress.trial import Verdict

# Each draw takes one line from each list. An empty line leaves the defaults.
_CHOICES = (
    (
        "case=case3 model.widths=[4,4]",
        "case=neumann model.widths=[4]",
        "case=periodic model.widths=[4] case.resample=true",
        "case=darcy model=unet model.widths=[4]",
        "case=holes model.cycles=2",
        "case=elasticity model.cycles=2 case.resample=true",
        "case=heat model.cycles=1",
    ),
    ("method=dcrm", "method=cpinn", "method=data", "method=hybrid method.labelled_samples=2"),
    ("", "optimizer=muon", "optimizer=soap", "optimizer=adam", "optimizer=plain_adam"),
    (
        "",
        "",
        "callbacks=ema callbacks.ema.decay=0.7",
        "callbacks=swa callbacks.swa.swa_epoch_start=2 trainer.max_epochs=3",
    ),
    ("", "", "trainer.precision=64-true", "trainer.precision=bf16-mixed"),
    ("", "", "+trainer.accumulate_grad_batches=2", "trainer.gradient_clip_val=0.1"),
)
_TEST_SAMPLES = 3


def draw(seed: int) -> list[str]:
    """Return the overrides of one small run."""
    rng = np.random.default_rng(seed)
    overrides = [word for lines in _CHOICES for word in str(rng.choice(lines)).split()]
    numbers = {
        "seed": rng.integers(100),
        "batch_size": rng.integers(1, 4),
        "case.resolution": rng.integers(12, 18),
        "case.train_samples": rng.integers(3, 8),
        "trainer.max_steps": rng.integers(6, 14),
        "trainer.val_check_interval": rng.integers(1, 6),
    }
    overrides += [f"{key}={value}" for key, value in numbers.items()]
    return [*overrides, "case.validation_samples=2", f"case.test_samples={_TEST_SAMPLES}"]


def trial(overrides: list[str]) -> Verdict:
    quiet = "logger=none", "trainer.enable_progress_bar=false"
    with (
        tempfile.TemporaryDirectory() as folder,
        contextlib.redirect_stdout(io.StringIO()),
        warnings.catch_warnings(action="ignore"),
    ):
        whole, paused = Path(folder, "whole"), Path(folder, "paused")
        model = dcrm.train(*overrides, *quiet, output=whole)
        dcrm.train(*overrides, *quiet, "+trainer.max_time=00:00:00:00", output=paused)
        while not (paused / "metrics.json").exists():  # each call takes one step
            dcrm.train(f"resume={paused}")
        expected, found = (load_file(run / "surrogate.safetensors") for run in (whole, paused))
        if not all(torch.equal(found[name], values) for name, values in expected.items()):
            return Verdict("wrong", "A run that was resumed at every step ends elsewhere.")
        reported = RunFolder(whole).read_metrics()["test/rel_l2"]
        measured = _test_error(model, whole)
    if abs(measured - reported) > 1e-3 * reported + 1e-5:
        return Verdict("wrong", f"It reports an error of {reported:.3g}, and has {measured:.3g}.")
    return Verdict("right")


def _test_error(model: dcrm.Surrogate, run: Path) -> float:
    """Return the mean error on the run's test samples, by `predict` and `solve` alone."""
    config = validate(RunFolder(run).read_config())
    stream = np.random.default_rng(config.seed).spawn(3)[2]
    fields = config.make_case().sample(_TEST_SAMPLES, stream)
    found = model.predict(**fields, bound="none").solution
    truth = dcrm.solve(physics=model.physics, **fields).solution
    norms = (np.linalg.norm(v.reshape(_TEST_SAMPLES, -1), axis=1) for v in (found - truth, truth))
    return float(np.divide(*norms).mean())
