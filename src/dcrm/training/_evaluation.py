"""Watching a run: error curves, the choice of the best weights, and the final results."""

import math
import time
from typing import Any, cast

import numpy as np
from lightning import Callback, LightningModule, Trainer
from lightning.pytorch.loggers import TensorBoardLogger
from matplotlib.figure import Figure
from torch import Tensor

from dcrm._core.atomic import replacing
from dcrm._core.problem import Problem
from dcrm._report.plots import sample_figure, save_figure
from dcrm._report.run_folder import Row, RunFolder
from dcrm._surrogate import storage
from dcrm._surrogate.support import Support
from dcrm.training._data import ProblemData, head
from dcrm.training._module import Diverged, SurrogateModule

_PICTURES_A_RUN = 4
_TAGS = {"train": "train", "validation": "val", "test": "test"}


class Evaluation(Callback):
    """The best weights are those with the lowest objective on the validation inputs.

    Labels only draw curves. The best weights travel inside each checkpoint, so the two can never
    be out of step.
    """

    def __init__(self, run: RunFolder, data: ProblemData, support: Support) -> None:
        self.run, self.data, self.support = run, data, support
        self.history: list[Row] = []
        self.best: dict[str, Any] = {"objective": math.inf}
        self.seconds = 0.0
        self._started: float | None = None
        self._finished = False
        self._watched: dict[str, list[Problem]] = {}

    def state_dict(self) -> dict[str, Any]:
        return {"history": self.history, "best": self.best, "seconds": self.seconds}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.history, self.best, self.seconds = (
            state_dict[k] for k in ("history", "best", "seconds")
        )

    @property
    def state_key(self) -> str:
        return "evaluation"

    def on_fit_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        monitor = cast(SurrogateModule, pl_module).config.monitor
        if monitor.errors:
            self._watched = {
                _TAGS[split]: self.data.labelled(head(problems, monitor.samples))
                for split, problems in self.data.splits.items()
            }

    def on_train_batch_start(self, *args: Any, **kwargs: Any) -> None:
        # Not on_train_epoch_start, which Lightning skips on resuming.
        self._started = self._started or time.perf_counter()

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        module, step = cast(SurrogateModule, pl_module), trainer.global_step
        if self._started is None:
            return  # no step since the checkpoint that was resumed
        self.seconds += time.perf_counter() - self._started
        self._started = None
        objective = module.average(module.objective, self.data.splits["validation"])["objective"]
        if not math.isfinite(objective):
            raise Diverged(step)
        if objective < self.best["objective"]:
            weights = {k: v.detach().cpu().clone() for k, v in module.operator.state_dict().items()}
            self.best = {"objective": objective, "step": step, "weights": weights}

        row = {"val/objective": objective}
        for tag, problems in self._watched.items():
            summary = module.average(module.errors, problems)
            row |= {f"{tag}/{name}": summary[name] for name in ("rel_l2", "abs_error")}
        self.history.append({"step": step, "seconds": self.seconds} | row)
        if trainer.is_global_zero:
            self.run.write_history(self.history)
            _logger(trainer).log_metrics(row, step)
            if (
                len(self.history)
                % math.ceil(trainer.max_steps / self.data.interval / _PICTURES_A_RUN)
                == 0
            ):
                figure, _ = _picture(
                    module, self._watched.get("val", self.data.splits["validation"])
                )
                _logger(trainer).experiment.add_figure("val/sample", figure, step, close=False)

    def on_fit_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if not self._finished:  # resumed from the last step, so Lightning skipped the training
            self.on_train_end(trainer, pl_module)

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._finished = True
        module, data = cast(SurrogateModule, pl_module), self.data
        module.operator.load_state_dict(self.best["weights"])
        if trainer.is_global_zero:
            storage.save(self.run.surrogate, module.operator, self.support)

        metrics: dict[str, float | None] = {"test/rel_l2": None, "test/rel_l2_max": None}
        if self._watched:
            for split in ("validation", "test"):
                summary = module.average(
                    lambda batch: module.errors(*data.labelled([batch])), data.splits[split]
                )
                metrics |= {f"{_TAGS[split]}/{name}": value for name, value in summary.items()}
        metrics |= {
            "val/objective": self.best["objective"],
            "best_step": self.best["step"],
            "steps": trainer.global_step,
            "train_seconds": self.seconds,
            "label_seconds": data.label_seconds,
            "test_samples": data.samples("test"),
            "weights": sum(weight.numel() for weight in module.parameters()),
        }
        if trainer.is_global_zero:
            self._save_sample(module)
            results = {f"result/{k}": v for k, v in metrics.items() if "rel_l2" in k and v}
            _logger(trainer).log_hyperparams(module.config.model_dump(), results or None)
            self.run.write_metrics(metrics)

    def _save_sample(self, module: SurrogateModule) -> None:
        problems = self._watched.get("test", self.data.splits["test"])
        figure, u = _picture(module, problems)
        save_figure(figure, self.run.picture)
        if (sample := problems[0][:1]).solution is not None:
            prediction, truth = (
                v[0, 0].where(sample.active[0, 0], np.nan) for v in (u, sample.labels)
            )
            with replacing(self.run.sample) as scratch:
                np.savez(scratch, prediction=prediction, truth=truth, size=sample.grid.size)


def _logger(trainer: Trainer) -> TensorBoardLogger:
    return cast(TensorBoardLogger, trainer.logger)


def _picture(module: SurrogateModule, problems: list[Problem]) -> tuple[Figure, Tensor]:
    sample = problems[0][:1]
    u = module.infer(sample)
    return sample_figure(module.operator.physics, sample, u, sample.solution), u
