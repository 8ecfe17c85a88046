"""What the checks and the timings share: a run through `dcrm.train`, and what came of it."""

import contextlib
import io
import tempfile
import time
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

import dcrm
from dcrm._report.run_folder import Row, RunFolder

_EAGER = "not as a CUDA graph, as "


@dataclass(frozen=True)
class Finished:
    metrics: dict[str, Any]
    history: list[Row]
    #: All the surrogate's weights, as one vector.
    weights: Tensor
    #: The time of the whole call, with drawing samples, validation and the test.
    seconds: float
    #: Why the step ran eagerly, if the run said so.
    eager_because: str

    @property
    def was_captured(self) -> bool:
        return self.metrics["replayed_steps"] > 0 and not self.eager_because

    @property
    def milliseconds_per_step(self) -> float:
        """Over the last interval between validations, by which all set-up is done."""
        before, last = self.history[-2:]
        return 1000 * (last["seconds"] - before["seconds"]) / (last["step"] - before["step"])


def run(overrides: Sequence[str]) -> Finished:
    """Train into a temporary folder, with nothing printed."""
    with (
        tempfile.TemporaryDirectory() as path,
        contextlib.redirect_stdout(io.StringIO()) as printed,
        warnings.catch_warnings(action="ignore", category=dcrm.AccuracyWarning),
    ):
        start = time.perf_counter()
        model = dcrm.train("trainer.enable_progress_bar=false", *overrides, output=path)
        seconds, folder = time.perf_counter() - start, RunFolder(Path(path))
        weights = [w.detach().flatten() for w in model._operator.parameters()]
        vector = torch.cat([w.real if w.is_complex() else w for w in weights])
        reason = printed.getvalue().partition(_EAGER)[2].partition("\n")[0]
        return Finished(folder.read_metrics(), folder.read_history(), vector, seconds, reason)
