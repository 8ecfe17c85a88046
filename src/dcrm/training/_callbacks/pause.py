"""Stopping between two steps, with a checkpoint, when time runs out or a scheduler asks."""

import math
import multiprocessing
import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from lightning import Callback, LightningModule, Trainer

from dcrm.training._callbacks.checkpoints import Checkpoints

# Slurm is usually told to send the first, and submitit has it send the second. Windows has neither.
_SIGNALS = [getattr(signal, name) for name in ("SIGUSR1", "SIGUSR2") if hasattr(signal, name)]


class StopRequest:
    """A scheduler's signal to stop. It lies in shared memory, so spawned workers see it too."""

    def __init__(self) -> None:
        self._number = multiprocessing.get_context("spawn").RawValue("i", 0)

    @property
    def signal(self) -> int:
        """The number of the signal that has come, or 0."""
        return int(self._number.value)

    def _note(self, number: int, frame: Any) -> None:
        self._number.value = number

    def listen(self) -> dict[int, Any]:
        """Note these signals from now on, and return the handlers that they had."""
        is_main = threading.current_thread() is threading.main_thread()
        return {number: signal.signal(number, self._note) for number in _SIGNALS if is_main}

    @contextmanager
    def listening(self) -> Iterator[None]:
        handlers = self.listen()
        try:
            yield
        finally:
            for number, handler in handlers.items():
                signal.signal(number, signal.SIG_DFL if handler is None else handler)


class Pause(Callback):
    """Ends the fit after the last step, or earlier on a `StopRequest` or after `seconds`.

    Lightning validates once more whenever it is told to stop. Its own timer would end the run as
    finished, and would count the time across resumes.
    """

    def __init__(
        self, checkpoints: Checkpoints, request: StopRequest, seconds: float | None
    ) -> None:
        self._checkpoints, self._request, self._seconds = checkpoints, request, seconds
        self._deadline, self._step = math.inf, 0
        #: Whether the fit ended with steps still to take.
        self.paused = False

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        if multiprocessing.parent_process() is not None:  # a scheduler may signal workers too
            self._request.listen()

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._step = trainer.global_step
        if self._seconds is not None:
            self._deadline = time.monotonic() + self._seconds

    def on_train_batch_end(self, trainer: Trainer, pl_module: LightningModule, *args: Any) -> None:
        if trainer.global_step == self._step:  # gradients are still being accumulated
            return
        self._step = trainer.global_step
        is_due = bool(self._request.signal) or time.monotonic() >= self._deadline
        is_last = self._step >= trainer.max_steps
        if not (is_last or trainer.strategy.reduce_boolean_decision(is_due, all=False)):
            return
        self.paused, trainer.should_stop = not is_last, True
        trainer.fit_loop.min_epochs = trainer.fit_loop.epoch_loop.min_steps = None
        # A validation off the schedule must leave no trace in the checkpoint, so save before it.
        batches_done = self._step * trainer.accumulate_grad_batches
        if self.paused and trainer.enable_validation and batches_done % trainer.val_check_batch:  # type: ignore[operator]
            self._checkpoints.save(trainer)
