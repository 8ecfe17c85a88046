"""Time training and prediction on a GPU, against the targets in docs/scaling.md."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path

import numpy as np

import dcrm
from scripts.gpu.running import run
from scripts.measuring import interleaved, percent, print_row, timed_run

_FEW_TESTS = "case.test_samples=16 case.validation_samples=4 monitor.errors=false"
_PAPER = f"experiment=paper {_FEW_TESTS} schedule.settle=0 trainer.max_steps=200"
_PAPER += " trainer.val_check_interval=100"
#: Whole runs: their overrides, and the most error and seconds of training that meet the target.
RUNS = (
    ("case=case3", 0.0018, 14),
    ("experiment=gpu tf32=true trainer.max_steps=1300", 0.0015, 4),
    ("experiment=gpu", 0.00025, 60),
)
#: Steps: their name, their overrides, and the most milliseconds that meet the target.
STEPS = (
    ("`unet_paper`", _PAPER, 13),
    ("`unet_paper`, TF32", f"{_PAPER} tf32=true", 6),
    ("multigrid UNet on Darcy", f"case=darcy {_FEW_TESTS} trainer.max_steps=200", 20),
)
PRECISIONS = ("32-true", "32-true tf32=true", "bf16-mixed", "16-mixed", "64-true")


def _verdict(is_met: bool) -> str:
    return "met" if is_met else "MISSED"


def time_runs(common: Sequence[str], baseline: Path | None) -> None:
    """Each run is a command of its own, so the last column includes starting Python."""
    print_row("run", "test error", "training, s", "whole command, s", "target", header=True)
    runs = [(*row, None) for row in RUNS] + ([(*RUNS[0], baseline)] if baseline else [])
    for overrides, most_error, most_seconds, checkout in runs:
        metrics, seconds = timed_run([*overrides.split(), *common], checkout)
        error, training = metrics["test/rel_l2"], metrics["train_seconds"]
        target = f"{percent(most_error)} in {most_seconds} s: "
        target += _verdict(error <= most_error and training <= most_seconds)
        name = f"`{overrides}`" + (f", in {checkout}" if checkout else "")
        print_row(name, percent(error), f"{training:.1f}", f"{seconds:.0f}", target)


def time_steps(common: Sequence[str]) -> None:
    print_row("a step of", "ms", "captured", "target", header=True)
    for name, overrides, most in STEPS:
        finished = run([*overrides.split(), *common])
        milliseconds = finished.milliseconds_per_step
        target = f"{most} ms: {_verdict(milliseconds <= most)}"
        print_row(name, f"{milliseconds:.1f}", finished.was_captured, target)


def time_precisions(common: Sequence[str]) -> None:
    print_row("case 3 for 2,000 steps, in", "test error", "ms a step", header=True)
    for precision in PRECISIONS:
        overrides = f"trainer.max_steps=2000 case.test_samples=200 trainer.precision={precision}"
        finished = run([*overrides.split(), "logger=none", *common])
        error = percent(finished.metrics["test/rel_l2"])
        print_row(precision, error, f"{finished.milliseconds_per_step:.2f}")


def time_prediction(device: str, resolution: int = 256, samples: int = 64) -> None:
    fields = dcrm.cases.Darcy(resolution=resolution).sample(samples, np.random.default_rng(0))
    models = {name: dcrm.load("builtin:poisson", device=name) for name in ("cpu", device)}
    title = f"`predict` on {samples} Darcy problems at {resolution}²"
    print_row(title, "CPU, ms", "GPU, ms", "target", header=True)
    for bound in ("guaranteed", "none"):
        calls = {name: partial(m.predict, **fields, bound=bound) for name, m in models.items()}
        on_cpu, on_gpu = interleaved(calls).values()
        target = f"no slower: {_verdict(on_gpu <= on_cpu)}"
        print_row(f"bound={bound}", f"{1000 * on_cpu:.0f}", f"{1000 * on_gpu:.0f}", target)
