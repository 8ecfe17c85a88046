"""`history.csv`: the metrics of each validation, against the steps and the time trained."""

import time
from typing import Any

from lightning import Callback, Trainer

from dcrm._report.run_folder import Row, RunFolder

_STATE = ("rows", "seconds", "setup_seconds", "replayed_steps")


class History(Callback):
    """Its clock runs only during steps, and leaves out the time spent on capturing them."""

    def __init__(self, folder: RunFolder) -> None:
        self._folder = folder
        self.rows: list[Row] = []
        self.seconds = self.setup_seconds = 0.0
        self.replayed_steps = 0
        self._started: float | None = None
        # The captured step's totals that are already counted above.
        self._counted_setup, self._counted_replays = 0.0, 0

    def state_dict(self) -> dict[str, Any]:
        self._stop_clock()
        return {name: getattr(self, name) for name in _STATE}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        vars(self).update({name: state_dict[name] for name in _STATE if name in state_dict})

    def _stop_clock(self) -> None:
        if self._started is not None:
            self.seconds += time.perf_counter() - self._started
            self._started = None

    def on_train_batch_start(self, *args: Any, **kwargs: Any) -> None:
        self._started = self._started or time.perf_counter()

    def on_train_batch_end(self, trainer: Trainer, pl_module: Any, *args: Any) -> None:
        if (step := pl_module.captured_step) is not None:
            self.seconds -= step.setup_seconds - self._counted_setup
            self.setup_seconds += step.setup_seconds - self._counted_setup
            self.replayed_steps += step.replayed_steps - self._counted_replays
            self._counted_setup, self._counted_replays = step.setup_seconds, step.replayed_steps

    def on_validation_start(self, trainer: Trainer, pl_module: Any) -> None:
        pl_module.step_log.read()  # which waits until the device has taken the steps
        self._stop_clock()

    def on_validation_end(self, trainer: Trainer, pl_module: Any) -> None:
        if not trainer.sanity_checking:
            self.record(trainer, pl_module.validation_metrics)

    def record(self, trainer: Trainer, metrics: dict[str, float]) -> None:
        """Write the current step's row, in place of any that it has."""
        earlier = [row for row in self.rows if row["step"] < trainer.global_step]
        self.rows = [*earlier, {"step": trainer.global_step, "seconds": self.seconds} | metrics]
        if trainer.is_global_zero:
            self._folder.write_history(self.rows)
