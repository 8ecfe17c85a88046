"""From the `trainer` group to Lightning's Trainer."""

from typing import Any

import torch
from lightning import Callback, Trainer
from lightning.fabric.utilities.exceptions import MisconfigurationException
from lightning.pytorch.accelerators import MPSAccelerator
from lightning.pytorch.callbacks import ProgressBar, Timer
from lightning.pytorch.loggers import Logger
from lightning.pytorch.plugins.environments import (
    LightningEnvironment,
    SLURMEnvironment,
    TorchElasticEnvironment,
)

from dcrm._report.run_folder import RunFolder
from dcrm._support.errors import InputError
from dcrm._support.targets import check_keys
from dcrm.training._checkpoints import AtomicIO
from dcrm.training._processes import launched_rank

_PRECISIONS = ("32-true", "32", "64-true", "64", "bf16-mixed", "16-mixed")
_EVALUATIONS_A_RUN = 30
# dcrm batches, validates and saves in its own way, so these would be ignored or would break it.
_RESERVED = (
    "callbacks",
    "logger",
    "plugins",
    "enable_checkpointing",
    "default_root_dir",
    "overfit_batches",
    "check_val_every_n_epoch",
    "limit_train_batches",
    "limit_val_batches",
    "limit_test_batches",
    "barebones",
)


def check_options(options: dict[str, Any]) -> None:
    check_keys(Trainer, options, "trainer")
    for key in options.keys() & set(_RESERVED):
        fix = f"Use the group {key}." if key in ("callbacks", "logger") else "Leave it out."
        raise InputError(f"trainer.{key} cannot be set in dcrm. {fix}")
    for key in (
        "max_steps",
        "max_epochs",
        "val_check_interval",
        "log_every_n_steps",
        "accumulate_grad_batches",
    ):
        value = options.get(key)
        optional = key != "max_steps" and key != "log_every_n_steps"
        if not (value is None and optional) and (type(value) is not int or value < 1):
            raise InputError(f"trainer.{key} must be a whole number from 1, not {value!r}.")
    if str(options["precision"]) not in _PRECISIONS:
        raise InputError(
            f"trainer.precision={options['precision']} is not supported, as the physics needs "
            "float32 or better. Use 32-true, 64-true, bf16-mixed or 16-mixed."
        )


def steps_and_interval(options: dict[str, Any], batches_a_pass: int) -> tuple[int, int]:
    """The number of steps in all, and between evaluations."""
    steps = options["max_steps"]
    if passes := options.get("max_epochs"):
        steps = -(-passes * batches_a_pass // options.get("accumulate_grad_batches", 1))
    if options.get("fast_dev_run"):
        return steps, steps
    return steps, options.get("val_check_interval") or -(-steps // _EVALUATIONS_A_RUN)


def time_limit(options: dict[str, Any]) -> float | None:
    try:
        return Timer(options.get("max_time")).time_remaining()
    except (MisconfigurationException, AttributeError, TypeError):
        raise InputError(
            f"trainer.max_time must be DD:HH:MM:SS, as in 00:02:30:00, not {options['max_time']!r}."
        ) from None


def make_trainer(
    options: dict[str, Any], run: RunFolder, callbacks: list[Callback], loggers: list[Logger]
) -> Trainer:
    options = {"num_sanity_val_steps": 0, "enable_model_summary": False} | options
    options |= {"max_epochs": -1, "max_time": None, "val_check_interval": None}
    options["enable_progress_bar"] = any(isinstance(each, ProgressBar) for each in callbacks)
    if options["accelerator"] == "auto" and not torch.cuda.is_available():
        options["accelerator"] = "cpu"  # not Apple's MPS, which has no float64

    plugins: list[Any] = [AtomicIO()]
    if launched_rank(options) is None:
        plugins.append(LightningEnvironment())
        # Plain "ddp" reruns the command line in each process, which restarts a whole sweep.
        if options["strategy"] in ("ddp", "auto"):
            alone = options["devices"] == options["num_nodes"] == 1
            options["strategy"] = "auto" if alone else "ddp_spawn"
    elif not TorchElasticEnvironment.detect():
        # Its own requeue saves inside the signal's handler, in the middle of a step.
        plugins.append(SLURMEnvironment(auto_requeue=False))
    try:
        trainer = Trainer(
            **options,
            callbacks=callbacks,
            plugins=plugins,
            logger=loggers or False,
            use_distributed_sampler=False,
            default_root_dir=run.path,
        )
    except (MisconfigurationException, ValueError, TypeError, RuntimeError) as error:
        raise InputError(
            f"trainer: {' '.join(str(error).split())} Change its options; trainer=cpu runs "
            "anywhere."
        ) from error
    if isinstance(trainer.accelerator, MPSAccelerator) and trainer.precision == "64-true":
        raise InputError("Apple's GPUs have no float64. Use trainer=cpu, or precision 32-true.")
    return trainer
