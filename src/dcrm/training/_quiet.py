"""Keeping libraries' messages that a user cannot act on off the screen."""

import logging
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial

_HARMLESS = (
    r"`LightningModule.configure_optimizers` returned `None`",  # model=modes has its own
    r".*isinstance\(treespec, LeafSpec\)",  # Lightning's use of a name that PyTorch deprecates
    r"Grad strides do not match bucket view strides",  # 1 x 1 kernels have either layout
    r"Checkpoint directory .* exists and is not empty",  # the run is being resumed
    r"You're resuming from a checkpoint that ended before",  # batches follow from the step alone
    r"The '.*dataloader' does not have many workers",  # the samples are in memory, or on the device
    r"The number of training batches .* is smaller than the logging",  # logs go by the step
    r"Using `DistributedSampler` with the dataloaders",  # each sample is still counted once
    r"Detected call of `lr_scheduler.step\(\)` before",  # the step was captured, or skipped
    r"You have overridden `transfer_batch_to_device`",  # the module knows the weights' type
    r"This instance was constructed with capturable=True",  # the eager steps before a capture
    r"SWA is currently only supported every epoch",  # it replaces the schedule, as it should
    r"It is recommended to use `self.log.*sync_dist",  # the processes have shared their scores
    r"The `srun` command is available on your system",  # one process needs none
    r"Experiment logs directory .* exists and is not empty",
)


def quieten() -> None:
    """Call it in each process, after Lightning's import has set up its loggers."""
    for name in ("lightning.pytorch", "lightning.fabric"):
        logging.getLogger(name).setLevel(logging.WARNING)
    for pattern in _HARMLESS:
        warnings.filterwarnings("ignore", pattern)


@contextmanager
def quiet_threads() -> Iterator[None]:
    before, threading.excepthook = threading.excepthook, partial(_in_thread, threading.excepthook)
    try:
        yield
    finally:
        threading.excepthook = before


def _in_thread(others: Callable[..., object], failure: threading.ExceptHookArgs) -> None:
    """TensorBoard's writer raises a failed write again in the main thread, which reports it."""
    writer = type(failure.thread).__module__.startswith("tensorboard")
    if not (writer and isinstance(failure.exc_value, OSError)):
        others(failure)
