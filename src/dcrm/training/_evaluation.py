"""Watching a run: its history, the choice of the best weights, and the final results."""

import math
import time
from typing import Any, cast

import numpy as np
from lightning import Callback, LightningModule, Trainer
from matplotlib.figure import Figure
from torch import Tensor

from dcrm._api import storage
from dcrm._grid.problem import Problem
from dcrm._report.plots import sample_figure, save_figure
from dcrm._report.run_folder import Row, RunFolder
from dcrm._support.atomic import replacing
from dcrm.cases._base import Split
from dcrm.training import _loggers as loggers
from dcrm.training._module import TAGS, SurrogateModule
from dcrm.training._pausing import Pause

_PICTURES_A_RUN = 4


class Evaluation(Callback):
    """The best weights are those with the lowest objective on the validation inputs.

    Labels only draw curves. The best weights travel inside each checkpoint, where Lightning's would
    be a file apart, so the two can never be out of step.
    """

    def __init__(self, run: RunFolder, config: dict[str, Any], pause: Pause) -> None:
        self.run, self.config, self.pause = run, config, pause
        self.history: list[Row] = []
        self.best: dict[str, Any] = {"objective": math.inf}
        self.seconds = 0.0
        self._clock: float | None = None
        self._ended = False

    def state_dict(self) -> dict[str, Any]:
        self._lap()
        return {"history": self.history, "best": self.best, "seconds": self.seconds}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.history, self.best, self.seconds = (
            state_dict[k] for k in ("history", "best", "seconds")
        )

    @property
    def state_key(self) -> str:
        return "evaluation"

    def _lap(self) -> None:
        if self._clock is not None:
            self.seconds += time.perf_counter() - self._clock
            self._clock = None

    def _offer(self, module: SurrogateModule, objective: float) -> None:
        if objective < self.best["objective"]:
            weights = {k: v.detach().cpu().clone() for k, v in module.operator.state_dict().items()}
            self.best = {"objective": objective, "step": module.global_step, "weights": weights}

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        module = cast(SurrogateModule, pl_module)
        loggers.log_config(trainer.loggers, self.config)
        if module._initialised:  # so that fine-tuning never ends worse than it began
            validation = module._data._splits["validation"]
            self._offer(module, module._average(module._objective, validation)["objective"])

    def on_train_batch_start(self, *args: Any, **kwargs: Any) -> None:
        # Not on_train_epoch_start, which Lightning skips on resuming.
        self._clock = self._clock or time.perf_counter()

    def on_validation_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._lap()

    def on_validation_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        module, step = cast(SurrogateModule, pl_module), trainer.global_step
        if trainer.sanity_checking or (self.history and self.history[-1]["step"] == step):
            return
        self._offer(module, module._latest["val/objective"])
        self.history.append({"step": step, "seconds": self.seconds} | module._latest)
        if trainer.is_global_zero:
            self.run.write_history(self.history)
            evaluations = trainer.max_steps / (module._data._interval or 1)
            if len(self.history) % math.ceil(evaluations / _PICTURES_A_RUN) == 0:
                loggers.log_picture(trainer.loggers, _picture(module, "validation")[0], step)

    def on_fit_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if not self._ended:  # resumed from the last step, so Lightning skipped the training
            self.on_train_end(trainer, pl_module)

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._ended, module = True, cast(SurrogateModule, pl_module)
        module.operator.load_state_dict(self.best["weights"])
        if trainer.is_global_zero:
            storage.save(self.run.surrogate, module.operator, module._support)
        if self.pause.paused:
            return

        metrics: dict[str, float | None] = {"test/rel_l2": None, "test/rel_l2_max": None}
        data = module._data
        for split in ("validation", "test") if module._monitored else ():
            summary = module._average(module._errors, data._splits[cast(Split, split)])
            metrics |= {f"{TAGS[split]}/{name}": value for name, value in summary.items()}
        metrics |= {
            "val/objective": self.best["objective"],
            "best_step": self.best["step"],
            "steps": trainer.global_step,
            "train_seconds": self.seconds,
            "label_seconds": data._label_seconds,
            "test_samples": data._samples("test"),
            "weights": sum(weight.numel() for weight in module.parameters()),
        }
        if trainer.is_global_zero:
            self._save_sample(module)
            results = {f"result/{k}": v for k, v in metrics.items() if "rel_l2" in k and v}
            loggers.log_results(trainer.loggers, self.config, results, trainer.global_step)
            self.run.write_metrics(metrics)

    def teardown(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        loggers.close(trainer.loggers)

    def on_exception(self, trainer: Trainer, *args: Any, **kwargs: Any) -> None:
        loggers.close(trainer.loggers)

    def _save_sample(self, module: SurrogateModule) -> None:
        figure, sample, u = _picture(module, "test")
        save_figure(figure, self.run.picture)
        if sample.labelled:
            prediction, truth = (
                v[0, 0].where(sample.active[0, 0], np.nan) for v in (u, sample.labels)
            )
            with replacing(self.run.sample) as scratch:
                np.savez(scratch, prediction=prediction, truth=truth, size=sample.grid.size)


def _picture(module: SurrogateModule, split: Split) -> tuple[Figure, Problem, Tensor]:
    sample = module._monitored.get(TAGS[split], module._data._splits[split])[0][:1]
    u = module._infer(sample)
    return sample_figure(module.operator.physics, sample, u, sample.solution), sample, u
