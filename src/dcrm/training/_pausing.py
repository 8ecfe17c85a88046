"""Stopping between two steps, with a checkpoint, when time runs out or a scheduler asks."""

import multiprocessing
import os
import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from lightning import Callback, LightningModule, Trainer

from dcrm.training._checkpoints import Checkpoints

# Slurm is usually told to send the first, and submitit has it send the second. Windows has neither.
_SIGNALS = [getattr(signal, name) for name in ("SIGUSR1", "SIGUSR2") if hasattr(signal, name)]
#: The signals that have come.
received: list[int] = []


def _note(number: int, frame: Any) -> None:
    received.append(number)
    for worker in multiprocessing.active_children():
        os.kill(worker.pid or 0, number)


def _listen() -> dict[int, Any]:
    """Returns the handlers that were there."""
    main = threading.current_thread() is threading.main_thread()
    return {number: signal.signal(number, _note) for number in _SIGNALS if main}


@contextmanager
def deferred_signals() -> Iterator[None]:
    """Those that come are noted in `received`, for the caller to act on afterwards."""
    received.clear()
    handlers = _listen()
    try:
        yield
    finally:
        for number, handler in handlers.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)


class Pause(Callback):
    """Lightning's own timer would end the run as finished, and count across resumes."""

    def __init__(self, checkpoints: Checkpoints, seconds: float | None) -> None:
        self._checkpoints, self._seconds = checkpoints, seconds
        self._deadline, self._step = float("inf"), 0
        self.paused = False

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        if multiprocessing.parent_process() is not None and trainer.world_size > 1:
            _listen()

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._step = trainer.global_step
        if self._seconds is not None:
            self._deadline = time.monotonic() + self._seconds

    def on_train_batch_end(
        self, trainer: Trainer, pl_module: LightningModule, *args: Any, **kwargs: Any
    ) -> None:
        stepped, self._step = trainer.global_step > self._step, trainer.global_step
        due = bool(received) or time.monotonic() >= self._deadline
        if stepped and trainer.strategy.reduce_boolean_decision(due, all=False):
            self.paused = trainer.should_stop = trainer.global_step < trainer.max_steps
            # Lightning now evaluates. Off the schedule, that must leave no trace in the checkpoint.
            if not trainer.is_last_batch:
                self._checkpoints.on_train_epoch_end(trainer, pl_module)
