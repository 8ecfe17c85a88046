"""The end of a run: saving the surrogate, and testing it as it is loaded from that file."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from lightning import Callback, Trainer
from lightning.pytorch.callbacks import StochasticWeightAveraging
from matplotlib.figure import Figure
from torch import Tensor

from dcrm._api import storage
from dcrm._files.stream import Samples
from dcrm._grid.problem import Problem
from dcrm._report.plots import sample_figure, save_figure
from dcrm._report.run_folder import RunFolder
from dcrm._support.atomic import replacing
from dcrm._support.errors import InputError
from dcrm.models._operator import Operator
from dcrm.training import _loggers as loggers
from dcrm.training._callbacks.best_weights import BestWeights
from dcrm.training._callbacks.history import History
from dcrm.training._callbacks.pause import Pause
from dcrm.training._data import ProblemData
from dcrm.training._datasets import EvaluationSet
from dcrm.training._evaluation import all_errors, evaluate, predict

# The errors that loggers list beside a run's hyperparameters.
_HEADLINE_ERRORS = ("rel_l2", "abs_error", "rel_energy")


class Pictures(Callback):
    """Logs a picture of a validation sample at three times spread over the run."""

    _PARTS = 4

    def __init__(self) -> None:
        self._part = 0

    def on_train_start(self, trainer: Trainer, pl_module: Any) -> None:
        self._part = self._PARTS * trainer.global_step // trainer.max_steps

    def on_validation_batch_start(self, trainer: Trainer, pl_module: Any, *args: Any) -> None:
        part = self._PARTS * trainer.global_step // trainer.max_steps
        if self._part < part < self._PARTS and trainer.is_global_zero and trainer.loggers:
            self._part, data = part, pl_module.data
            sample = data.monitored.get("val", data.validation_groups)[0][:1]
            figure, _ = _draw(pl_module.operator, sample)
            loggers.log_picture(trainer.loggers, "val/sample", figure, trainer.global_step)


class Results(Callback):
    """Writes the surrogate, its test errors and its picture. `metrics.json` comes last.

    The test runs here, in the processes that trained. `Trainer.test` would spawn them again, and
    each logger would then start a second record.
    """

    def __init__(
        self,
        folder: RunFolder,
        config: dict[str, Any],
        history: History,
        best: BestWeights,
        pause: Pause,
    ) -> None:
        self._folder, self._config = folder, config
        self._history, self._best, self._pause = history, best, pause

    def on_train_start(self, trainer: Trainer, pl_module: Any) -> None:
        loggers.log_config(trainer.loggers, self._config)

    def on_fit_end(self, trainer: Trainer, pl_module: Any) -> None:
        if not self._pause.paused:
            _check_steps_were_taken(pl_module)
            self._keep_any_swa_average(trainer, pl_module)
        pl_module.operator.load_state_dict(self._best.weights)
        if trainer.is_global_zero:
            storage.save(self._folder.surrogate, pl_module.operator, pl_module.support)
        if self._pause.paused:
            return

        saved = storage.copy_as_stored(pl_module.operator, pl_module.support)
        saved.to(trainer.strategy.root_device)
        errors = _errors(saved, pl_module.data, trainer)
        if trainer.is_global_zero:
            self._save_picture(trainer, saved, pl_module.data)
            headline = {k: v for k, v in errors.items() if any(n in k for n in _HEADLINE_ERRORS)}
            loggers.log_results(trainer.loggers, self._config, headline, trainer.global_step)
            unmeasured: dict[str, Any] = dict.fromkeys(["test/rel_l2", "test/rel_l2_max"])
            self._folder.write_metrics(unmeasured | errors | self._facts(trainer, pl_module))

    def _keep_any_swa_average(self, trainer: Trainer, module: Any) -> None:
        """Make the average of stochastic weight averaging the result. No validation has seen it."""
        for callback in trainer.callbacks:  # type: ignore[attr-defined]
            if not isinstance(callback, StochasticWeightAveraging):
                continue
            state = callback.state_dict()
            if state["latest_update_epoch"] >= 0:
                weights = {k: state["average_model_state"][k] for k, _ in module.named_parameters()}
                module.load_state_dict(weights, strict=False)
                metrics = module.validate_now()
                self._best.keep(module.operator.state_dict(), metrics, trainer.global_step)
                self._history.record(trainer, metrics)

    def _facts(self, trainer: Trainer, module: Any) -> dict[str, float]:
        return {
            "val/objective": self._best.objective,
            "best_step": self._best.step,
            "steps": trainer.global_step,
            "skipped_steps": module.skipped_steps,
            "replayed_steps": self._history.replayed_steps,
            "train_seconds": self._history.seconds,
            "setup_seconds": self._history.setup_seconds,
            "label_seconds": module.data.training_set.labeller.seconds,
            "test_samples": sum(map(len, module.data.test_groups)),
            "weights": sum(weight.numel() for weight in module.operator.parameters()),
        }

    def _save_picture(self, trainer: Trainer, operator: Operator, data: ProblemData) -> None:
        sample = data.test_groups[0][:1]
        sample = data.reference(sample) if data.monitored else sample
        figure, u = _draw(operator, sample)
        save_figure(figure, self._folder.picture)
        loggers.log_picture(trainer.loggers, "test/sample", figure, trainer.global_step)
        if sample.labelled:
            inside = sample.active[0, 0]
            prediction, truth = (v[0, 0].where(inside, math.nan) for v in (u, sample.labels))
            with replacing(self._folder.sample) as scratch:
                np.savez(scratch, prediction=prediction, truth=truth, size=sample.grid.size)

    def teardown(self, trainer: Trainer, pl_module: Any, stage: str) -> None:
        loggers.close(trainer.loggers)

    def on_exception(self, trainer: Trainer, *args: Any, **kwargs: Any) -> None:
        loggers.close(trainer.loggers)


def _check_steps_were_taken(module: Any) -> None:
    if module.skipped_steps >= module.global_step > 0:
        raise InputError(
            f"All {module.global_step:,} steps were skipped, as their gradients overflowed in "
            "16-mixed, so nothing was learned. Use trainer.precision=bf16-mixed, or more steps."
        )


def _errors(operator: Operator, data: ProblemData, trainer: Trainer) -> dict[str, float]:
    """Return every error on the validation and test samples, or none if they are not monitored."""
    if not data.monitored:
        return {}
    sets: dict[str, Sequence[Samples]] = {"val": data.monitored["val"], "test": data.test_groups}
    batches = EvaluationSet(sets, {"test": data.reference})
    summaries = evaluate(batches, lambda batch: all_errors(operator, batch.problem), trainer)
    return {f"{name}/{k}": v for name in sets for k, v in summaries[name].items()}


def _draw(operator: Operator, sample: Problem) -> tuple[Figure, Tensor]:
    """Return a figure of one sample, and its prediction."""
    u = predict(operator, sample)
    return sample_figure(operator.physics, sample, u, sample.solution), u
