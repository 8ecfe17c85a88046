"""From the `trainer` group to Lightning's Trainer."""

from typing import Any

import torch
from lightning import Callback, Trainer
from lightning.fabric.utilities.exceptions import MisconfigurationException
from lightning.pytorch.loggers import TensorBoardLogger
from lightning.pytorch.plugins.environments import LightningEnvironment

from dcrm._core.errors import InputError
from dcrm._report.run_folder import RunFolder
from dcrm.training._checkpoints import AtomicIO
from dcrm.training._config import check_keys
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
    "fast_dev_run",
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
        raise InputError(f"trainer.{key} cannot be set in dcrm. Leave it out.")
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


def make_trainer(
    options: dict[str, Any], run: RunFolder, callbacks: list[Callback], batches_a_pass: int
) -> tuple[Trainer, int]:
    """The trainer, and the number of steps between evaluations."""
    options = dict(options)
    if passes := options.pop("max_epochs", None):
        batches = passes * batches_a_pass
        options["max_steps"] = -(-batches // options.get("accumulate_grad_batches", 1))
    interval = options.pop("val_check_interval") or -(-options["max_steps"] // _EVALUATIONS_A_RUN)
    if options["accelerator"] == "auto" and not torch.cuda.is_available():
        options["accelerator"] = "cpu"  # not Apple's MPS, which has no float64

    plugins: list[Any] = [AtomicIO()]
    if launched_rank() is None:
        plugins.append(LightningEnvironment())
        # Plain "ddp" reruns the command line in each process, which restarts a whole sweep.
        if options["strategy"] in ("ddp", "auto"):
            alone = options["devices"] == options["num_nodes"] == 1
            options["strategy"] = "auto" if alone else "ddp_spawn"
    options |= {"enable_progress_bar": False, "enable_model_summary": False}
    try:
        trainer = Trainer(
            **options,
            max_epochs=-1,
            callbacks=callbacks,
            plugins=plugins,
            logger=TensorBoardLogger(run.path, name="", version="", default_hp_metric=False),
            enable_checkpointing=False,
            use_distributed_sampler=False,
            default_root_dir=run.path,
        )
    except (MisconfigurationException, ValueError, TypeError) as error:
        raise InputError(
            f"trainer: {str(error).strip()} Change its options; trainer=cpu runs anywhere."
        ) from error
    return trainer, interval
