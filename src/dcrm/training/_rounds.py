"""A family's training as a LightningModule, with the usual loggers, callbacks and resuming.

One of Lightning's steps is one round of `Learner`, which solves, fits and validates by itself.
"""

import time
from pathlib import Path
from typing import Any

import numpy as np
import safetensors.torch
import torch
from lightning import LightningModule

from dcrm._api.reduced import FamilySurrogate
from dcrm._modes.basis import Snapshots
from dcrm._modes.learner import Learner
from dcrm._modes.testing import measure, parameters_for_testing
from dcrm._report.plots import row_figure, save_figure
from dcrm._report.run_folder import Row, RunFolder
from dcrm._support.atomic import replacing
from dcrm._support.errors import InputError, warn
from dcrm.models import Modes
from dcrm.physics._elements import element_of
from dcrm.training import _loggers as loggers
from dcrm.training._callbacks.pause import Pause
from dcrm.training._config import Config

# With no `model.seconds`, training may take as long as this many solves, and at least this long.
_SOLVES, _SECONDS = 240, 45
# The least is shorter where the number of solves is given, since no time then goes to adding any.
_SECONDS_WITH_GIVEN_SOLVES = 20
# The share of the time kept for fitting the quantities, and the least that is worth a round.
_QUANTITIES_SHARE, _SMALLEST_ROUND = 0.12, 0.08
# Training has stalled if this many rounds have not brought the error under this share of its best.
_PATIENCE, _GAIN = 6, 0.97
# The held-out solves choose the best round, which flatters it, so they must beat the target.
_MARGIN = 0.8
# The most nodal values that are kept for the error curves.
_MONITORED_VALUES = 2**24
_SOLVES_PER_FILE = 16


class Rounds(LightningModule):
    def __init__(
        self, learner: Learner, options: Modes, config: Config, run: RunFolder, pause: Pause
    ) -> None:
        super().__init__()
        self.automatic_optimization = False
        self._learner, self._options, self._config = learner, options, config
        self._run, self._pause = run, pause
        self._history: list[Row] = []
        self._tests = parameters_for_testing(learner.members, config.seed)
        self._monitored_tests = Snapshots()
        #: For each file of solves beside the checkpoints: its set's name, its first and its stop.
        self._saved: list[list[Any]] = []
        self._surrogate: FamilySurrogate | None = None

    @property
    def curves(self) -> list[str]:
        """The names of the errors that a round may log."""
        others = ["train", "test", "test_subset"] if self._config.monitor.errors else []
        return [f"{name}/rel_l2" for name in ("val", *others)]

    def configure_optimizers(self) -> None:
        return None

    def train_dataloader(self) -> list[int]:
        return [0]

    @torch.no_grad()
    def on_train_start(self) -> None:
        if not self._history:  # a resumed run keeps its element
            self._learner.members.choose_element()
        loggers.log_config(self.trainer.loggers, self._config.model_dump())

    @property
    def _seconds(self) -> float:
        return self._history[-1]["seconds"] if self._history else 0.0

    @property
    def _seconds_allowed(self) -> float:
        solve = self._learner.solve_seconds if self._history else 0.0
        least = _SECONDS_WITH_GIVEN_SOLVES if self._learner.options.solves else _SECONDS
        return self._options.seconds or max(least, _SOLVES * solve)

    def _why_stop(self) -> str | None:
        """Return "target", "stalled" or "time", or None while another round is worth running."""
        errors = [row["val/objective"] for row in self._history]
        if not errors:
            return None
        if min(errors) <= _MARGIN * self._options.target:
            return "target"
        if errors[_PATIENCE:] and min(errors[-_PATIENCE:]) > _GAIN * min(errors[:-_PATIENCE]):
            return "stalled"
        # A network that has only copied a Gaussian process gains most from one more round.
        share = 1 if self._learner.is_fresh else 1 - _QUANTITIES_SHARE - _SMALLEST_ROUND
        return "time" if self._seconds >= share * self._seconds_allowed else None

    @torch.no_grad()
    def training_step(self, batch: Any, index: int) -> None:
        if not self._why_stop():  # a run may have been killed after its last round
            start, learner = time.perf_counter(), self._learner
            measured = learner.round(
                (1 - _QUANTITIES_SHARE) * self._seconds_allowed - self._seconds
            )
            seconds, error = self._seconds + time.perf_counter() - start, measured.pop("error")
            row = {
                "train/loss": error,
                "val/objective": error,
                "val/rel_l2": error,
            } | self._error_curves()
            row |= {f"modes/{name}": float(value) for name, value in measured.items()}
            self.log_dict(row, prog_bar=True)
            self._history.append({"step": len(self._history) + 1, "seconds": seconds} | row)
            if not self._config.is_rehearsal:
                self._run.write_history(self._history)
        self.optimizers().step()  # type: ignore[union-attr]  # it only counts the step
        self.trainer.should_stop = bool(self._why_stop())

    def _error_curves(self) -> Row:
        """Return the errors on training and test members. They steer nothing."""
        learner, monitor = self._learner, self._config.monitor
        if not monitor.errors:
            return {}
        count = max(1, min(monitor.samples, _MONITORED_VALUES // len(learner.state["origin"])))
        if not self._monitored_tests:
            learner.solve(self._monitored_tests, self._tests[:count])
        test_name = "test" if count >= len(self._tests) else "test_subset"
        sets = {"train": learner.solves.first(count), test_name: self._monitored_tests}
        return {f"{name}/rel_l2": learner.error_on(solves) for name, solves in sets.items()}

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        """Add the learner's state. Each solve is written once, to a file beside the checkpoints."""
        learner = self._learner
        for name in ("solves", "held_out"):
            solves = getattr(learner, name)
            done = max((stop for each, _, stop in self._saved if each == name), default=0)
            for first in range(done, len(solves), _SOLVES_PER_FILE):
                part: list[Any] = [name, first, min(first + _SOLVES_PER_FILE, len(solves))]
                with replacing(self._file(*part)) as scratch:
                    safetensors.torch.save_file(solves.stored(slice(*part[1:])), scratch)
                self._saved.append(part)
        kept: dict[str, Any] = {"state": learner.state, "weights": learner.network.state_dict()}
        kept["element"] = element_of(learner.members.physics)
        checkpoint["rounds"] = kept | {"history": self._history, "saved": self._saved}

    def _file(self, name: str, first: int, stop: int) -> Path:
        return self._run.checkpoints / f"{name}-{first}-{stop}.safetensors"

    @torch.no_grad()
    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        kept = checkpoint["rounds"]
        self._history, self._saved = kept["history"], kept["saved"]
        self._learner.members.use(kept.get("element"))
        for part in self._saved:
            try:
                getattr(self._learner, part[0]).restore(
                    safetensors.torch.load_file(self._file(*part))
                )
            except (OSError, safetensors.SafetensorError, KeyError):
                raise InputError(
                    f"{self._file(*part)} is missing or damaged. Restore it, or delete "
                    f"{self._run.checkpoints} to resume from the first step."
                ) from None
        self._learner.resume(kept["state"], kept["weights"])

    @torch.no_grad()
    def on_fit_end(self) -> None:
        learner, start = self._learner, time.perf_counter()
        model = learner.model(_QUANTITIES_SHARE / 2 * self._seconds_allowed)
        seconds, best = self._seconds + time.perf_counter() - start, learner.state["best"]
        model.record = {"method": learner.options.method, "seconds": seconds}
        model.record |= {name: best[name] for name in ("solves", "modes")}
        if element := element_of(learner.members.physics):
            model.record["element"] = element
        prediction, truth = measure(model, learner.members, self._tests)
        self._surrogate = FamilySurrogate(model, self._config.case, True, learner.members)
        if self._config.is_rehearsal:
            return
        self._surrogate.save(self._run.surrogate)
        if self._pause.paused and not self._why_stop():
            return
        panels = {"prediction": prediction, "truth": truth}
        figure = row_figure(panels | {"absolute error": abs(prediction - truth)}, model.grid.size)
        save_figure(figure, self._run.picture)
        with replacing(self._run.sample) as scratch:
            np.savez(scratch, prediction=prediction, truth=truth, size=model.grid.size)
        record = model.record
        results = {"test/rel_l2": record["error"], "test/rel_l2_max": record["worst_error"]}
        results |= {f"test/quantity/{name}": v for name, v in record["quantity_errors"].items()}
        loggers.log_picture(self.trainer.loggers, "test/sample", figure, self.global_step)
        loggers.log_results(
            self.trainer.loggers, self._config.model_dump(), results, self.global_step
        )
        results |= {"val/objective": best["error"], "val/rel_l2": best["error"]}
        results |= {"best_step": best["round"], "steps": len(self._history)}
        results |= {"train_seconds": seconds, "label_seconds": learner.state["solving"]}
        results |= {"test_samples": len(self._tests), "solves": len(learner.solves)}
        results |= {name: record[name] for name in ("modes", "solve_seconds", "query_seconds")}
        self._run.write_metrics(results | {"weights": sum(w.numel() for w in model.parameters())})
        for part in self._saved:
            self._file(*part).unlink(missing_ok=True)
        if (error := record["error"]) > self._options.target:
            warn(
                f"The target of {100 * self._options.target:g}% was missed, at {100 * error:.3g}%. "
                f"{self._cause()}"
            )

    def _cause(self) -> str:
        """Return why the target was missed, and what to change."""
        state, best = self._learner.state, self._learner.state["best"]
        if (why := self._why_stop()) == "target":
            return "The solves that were held out were easier than others. Raise model.held_out."
        if state["basis_error"] > best["error"] / 2:
            full = best["modes"] >= (self._options.modes or self._options.most_modes)
            return (
                f"The modes alone leave {state['basis_error']:.2%}, as they do when an edge or a "
                f"source moves far. Narrow the ranges, or use more {'modes' if full else 'solves'}."
            )
        if why == "stalled":
            return "The error had stopped falling. Try more model.solves, or a larger model.width."
        return (
            f"The modes would allow less. Raise {'model.seconds' if why else 'trainer.max_steps'}."
        )

    def teardown(self, stage: str) -> None:
        loggers.close(self.trainer.loggers)

    def surrogate(self) -> FamilySurrogate:
        assert self._surrogate is not None
        return self._surrogate
