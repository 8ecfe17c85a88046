"""From the `trainer`, `callbacks` and `scheduler` keys of a config to Lightning's objects."""

from dataclasses import dataclass
from math import ceil
from typing import Any, Self

import torch
from lightning import Callback, Trainer
from lightning.fabric.utilities.exceptions import MisconfigurationException
from lightning.pytorch.accelerators import MPSAccelerator
from lightning.pytorch.callbacks import ProgressBar, StochasticWeightAveraging, Timer
from lightning.pytorch.plugins.environments import (
    LightningEnvironment,
    SLURMEnvironment,
    TorchElasticEnvironment,
)
from torch.optim import Optimizer
from torch.optim.lr_scheduler import LRScheduler, ReduceLROnPlateau

from dcrm._api.metrics import CURVES
from dcrm._support.errors import InputError
from dcrm._support.targets import build, is_ours, names_code
from dcrm.training._callbacks.best_weights import BestWeights
from dcrm.training._callbacks.checkpoints import AtomicIO, Checkpoints
from dcrm.training._callbacks.checks import check_against_length, check_monitors
from dcrm.training._callbacks.history import History
from dcrm.training._callbacks.pause import Pause
from dcrm.training._callbacks.progress import RunProgressBar
from dcrm.training._callbacks.results import Pictures, Results
from dcrm.training._config import Config
from dcrm.training._data import ProblemData
from dcrm.training._loggers import make_loggers
from dcrm.training._module import SurrogateModule
from dcrm.training._optimizers import WarmupThenDecay
from dcrm.training._processes import SpawnedWorker, launched_rank
from dcrm.training._runs import Run

_VALIDATIONS_PER_RUN = 30


@dataclass(frozen=True)
class Length:
    """How long a run trains, and how often it validates, in optimiser steps."""

    steps: int
    steps_per_epoch: int
    validation_interval: int
    batches_per_step: int

    @classmethod
    def of(cls, options: dict[str, Any], batches_per_pass: int) -> Self:
        batches_per_step = options.get("accumulate_grad_batches") or 1
        steps_per_epoch = ceil(batches_per_pass / batches_per_step)
        steps = options["max_steps"]
        if passes := options.get("max_epochs"):
            steps = ceil(passes * batches_per_pass / batches_per_step)
        interval = options.get("val_check_interval") or ceil(steps / _VALIDATIONS_PER_RUN)
        if epochs := options.get("check_val_every_n_epoch"):
            interval = epochs * steps_per_epoch
        return cls(steps, steps_per_epoch, interval, batches_per_step)

    @property
    def epochs(self) -> int:
        return ceil(self.steps / self.steps_per_epoch)

    def trainer_arguments(self) -> dict[str, Any]:
        return {
            "max_steps": self.steps,
            "max_epochs": self.epochs,
            # Lightning counts this in batches, and across epochs only if the next is None.
            "val_check_interval": self.validation_interval * self.batches_per_step,
            "check_val_every_n_epoch": None,
        }


def make_pause(run: Run, checkpoints: Checkpoints) -> Pause:
    limit = run.config.trainer.get("max_time")
    try:
        return Pause(checkpoints, run.stop_request, Timer(limit).time_remaining())
    except (MisconfigurationException, AttributeError, TypeError):
        raise InputError(
            f"trainer.max_time must be DD:HH:MM:SS, as in 00:02:30:00, not {limit!r}."
        ) from None


def network_callbacks(run: Run, length: Length, module: SurrogateModule) -> list[Callback]:
    """Return the user's callbacks, and then those that write the run's folder."""
    curves = [f"{name}/{e}" for name in module.data.monitored for e in CURVES]
    # A user's loss may log further terms.
    chosen = chosen_callbacks(run.config, curves if is_ours(module.method) else None)
    if not run.config.is_rehearsal:
        check_against_length(chosen, length.steps, length.epochs)
    if run.changes_length and any(isinstance(c, StochasticWeightAveraging) for c in chosen):
        raise InputError(
            "SWA averages the last epochs of a run, so that run's length cannot change. Start a "
            "new run from it with init=."
        )
    checkpoints = Checkpoints(run.folder.checkpoints, length.steps_per_epoch)
    pause = make_pause(run, checkpoints)
    history, best = History(run.folder), BestWeights(counts_start=run.config.init is not None)
    results = Results(run.folder, run.config.model_dump(), history, best, pause)
    if run.config.is_rehearsal:
        return chosen
    return [*chosen, history, best, Pictures(), results, pause, checkpoints]


def chosen_callbacks(config: Config, curves: list[str] | None) -> list[Callback]:
    """Return the config's callbacks, and a progress bar unless they have one.

    `curves` are the error curves that early stopping may monitor. None allows any name.
    """
    nodes = {name: node for name, node in config.callbacks.items() if node is not None}
    callbacks = [build(node, f"callbacks.{name}", Callback) for name, node in nodes.items()]
    if curves is not None:
        check_monitors(callbacks, curves)
    has_bar = any(isinstance(callback, ProgressBar) for callback in callbacks)
    if config.trainer["enable_progress_bar"] and not has_bar:
        callbacks.insert(0, RunProgressBar(knows_total=not config.has_modes))
    return callbacks


def make_trainer(run: Run, arguments: dict[str, Any], callbacks: list[Callback]) -> Trainer:
    """Return the Trainer of the config's `trainer` keys, with `arguments` in place of those."""
    options: dict[str, Any] = {"num_sanity_val_steps": 0, "enable_model_summary": False}
    options |= run.config.trainer | arguments | {"max_time": None}  # `Pause` keeps the time
    options["enable_progress_bar"] = any(isinstance(each, ProgressBar) for each in callbacks)
    options.setdefault("benchmark", not options.get("deterministic"))
    if options["accelerator"] == "auto" and not torch.cuda.is_available():
        options["accelerator"] = "cpu"  # not Apple's MPS, which has no float64

    is_launched = launched_rank(options) is not None
    options["strategy"] = _strategy(options, is_launched)
    options = {key: _instantiated(value, f"trainer.{key}") for key, value in options.items()}
    plugins = options.pop("plugins", None) or []
    plugins = [AtomicIO(), *(plugins if isinstance(plugins, list) else [plugins])]
    if not is_launched:
        plugins.append(LightningEnvironment())
    elif not TorchElasticEnvironment.detect():
        # Its own requeue saves inside the signal's handler, in the middle of a step.
        plugins.append(SLURMEnvironment(auto_requeue=False))
    loggers = make_loggers(run.config.logger, run.folder.path, run.config.tags)
    try:
        trainer = Trainer(
            **options,
            callbacks=[SpawnedWorker(), *callbacks],
            plugins=plugins,
            logger=loggers or False,
            default_root_dir=run.folder.path,
        )
    except (MisconfigurationException, ValueError, TypeError, RuntimeError) as error:
        raise InputError(
            f"trainer: {' '.join(str(error).split())} Change its options; trainer=cpu runs "
            "anywhere."
        ) from error
    if isinstance(trainer.accelerator, MPSAccelerator) and trainer.precision == "64-true":
        raise InputError("Apple's GPUs have no float64. Use trainer=cpu, or precision 32-true.")
    return trainer


def _instantiated(value: Any, key: str) -> Any:
    """Return an option with any `_target_` in it built, as that of a profiler or a plugin."""
    if isinstance(value, list):
        return [_instantiated(each, key) for each in value]
    return build(value, key, object) if names_code(value) else value


def _strategy(options: dict[str, Any], is_launched: bool) -> Any:
    """Return the strategy, with DDP's way of starting processes suited to how this one started.

    Under srun or torchrun the processes exist already. Otherwise they are spawned, as plain "ddp"
    would run the command line again in each of them, and with it a whole sweep.
    """
    strategy = options["strategy"]
    name = str(strategy["_target_"] if names_code(strategy) else strategy)
    if any(kind in name.lower() for kind in ("fsdp", "deepspeed", "modelparallel")):
        raise InputError(f"trainer.strategy={name} shards the model. Use ddp, which copies it.")
    if name.endswith(".DDPStrategy"):
        return strategy | {"start_method": "popen" if is_launched else "spawn"}
    if name in ("auto", "ddp") and not is_launched and _is_one_device(options):
        return "auto"
    kind, find, unused = name.partition("_find_unused_parameters")
    if kind in ("auto", "ddp", "ddp_spawn"):
        return ("ddp" if is_launched else "ddp_spawn") + find + unused
    return strategy


def _is_one_device(options: dict[str, Any]) -> bool:
    devices = options["devices"]
    if devices in ("auto", -1):
        devices = 1 if options["accelerator"] == "cpu" else torch.cuda.device_count()
    return (len(devices) if isinstance(devices, list) else devices) == 1 == options["num_nodes"]


def make_scheduler(config: Config, data: ProblemData, optimizer: Optimizer) -> LRScheduler:
    """Return the config's `scheduler` if it has one, and otherwise that of its `schedule`."""
    steps = Length.of(config.trainer, data.batches_per_pass).steps
    if config.scheduler is None:
        warmup, decay = config.schedule.warmup, config.schedule.decay
        return WarmupThenDecay(optimizer, steps=steps, warmup=warmup, decay=decay)
    scheduler = build(config.scheduler, "scheduler", LRScheduler, optimizer)
    if isinstance(scheduler, ReduceLROnPlateau):
        raise InputError("scheduler is stepped every step, with no metric. Choose another.")
    if getattr(scheduler, "total_steps", steps) < steps:
        raise InputError(
            f"scheduler.total_steps is less than the run's {steps:,} steps. Raise it in a new run, "
            "which init= can start from an earlier one."
        )
    return scheduler
