"""One training job: everything is checked when it is made, and written only when it is run."""

import signal
import threading
from functools import partial
from pathlib import Path
from typing import Any

import torch
from lightning import Callback, Trainer
from lightning.pytorch.callbacks import EarlyStopping, ProgressBar
from torch.multiprocessing import ProcessExitedException, ProcessRaisedException
from torch.optim import Optimizer
from torch.optim.lr_scheduler import LambdaLR, LRScheduler, ReduceLROnPlateau

from dcrm._api.storage import describe_network, describe_physics
from dcrm._report.run_folder import RunFolder
from dcrm._support.errors import InputError, suggestion
from dcrm._support.targets import build
from dcrm.methods import Method
from dcrm.models._base import Network
from dcrm.training import _trainer as trainer
from dcrm.training._checkpoints import Checkpoints
from dcrm.training._config import Config
from dcrm.training._data import ProblemData
from dcrm.training._evaluation import Evaluation
from dcrm.training._loggers import make_loggers
from dcrm.training._module import Diverged, SurrogateModule
from dcrm.training._pausing import Pause
from dcrm.training._progress import Progress


class Job:
    """`checkpoint` is the one to carry on from."""

    trainer: Trainer
    module: Any

    def __init__(self, config: Config, checkpoint: Path | None) -> None:
        trainer.check_options(config.trainer)
        self.config, self.checkpoint = config, checkpoint
        self.rehearsal = bool(config.trainer.get("fast_dev_run"))

    def _fit(self) -> None:
        raise NotImplementedError

    def run(self) -> None:
        on_ctrl_c = signal.getsignal(signal.SIGINT)
        try:
            self._fit()
        except ProcessRaisedException as error:
            kind, _, message = str(error).strip().splitlines()[-1].partition(": ")
            if kind.endswith((InputError.__name__, Diverged.__name__)):
                raise InputError(message) from error
            if kind == OSError.__name__:
                raise OSError(message) from error
            raise
        except ProcessExitedException as error:
            raise InputError(f"A training process died: {error}. Resume the run.") from error
        finally:  # after one Ctrl-C, Lightning would leave a notebook deaf to the next
            if on_ctrl_c is not None and threading.current_thread() is threading.main_thread():
                signal.signal(signal.SIGINT, on_ctrl_c)


class TrainingJob(Job):
    """Of a network that takes fields."""

    def __init__(self, config: Config, run: RunFolder, checkpoint: Path | None = None) -> None:
        super().__init__(config, checkpoint)
        case = config.made_case()
        method = build(config.method, "method", Method)
        describe_physics(case.physics)
        torch.manual_seed(config.seed)
        network = build(config.model, "model", Network, physics=case.physics)
        describe_network(network)
        callbacks = chosen_callbacks(config)
        loggers = make_loggers(config.logger, run.path)

        self.data = data = ProblemData(case, seed=config.seed, batch_size=config.batch_size)
        self.module = module = SurrogateModule(
            data,
            network,
            method,
            optimizer=partial(build, config.optimizer, "optimizer", Optimizer),
            init=None if checkpoint else config.init,
            monitored_samples=config.monitor.samples * config.monitor.errors,
            settle=config.schedule.settle,
        )
        steps, data._interval = trainer.steps_and_interval(config.trainer, data._batches_a_pass)
        module._scheduler, module._compiles = partial(_scheduler, config, steps), config.compile
        module.configure_optimizers()

        checkpoints = Checkpoints(run.checkpoints)
        pause = Pause(checkpoints, trainer.time_limit(config.trainer))
        evaluation = Evaluation(run, config.model_dump(), pause)
        keeping = [] if self.rehearsal else [evaluation, pause, checkpoints]
        self.trainer = trainer.make_trainer(
            config.trainer | {"max_steps": steps}, run, [*callbacks, *keeping], loggers
        )
        data._check_processes(self.trainer.world_size)

    def _fit(self) -> None:
        self.module._make_labels()  # once, rather than in each process
        self.trainer.fit(self.module, datamodule=self.data, ckpt_path=self.checkpoint)


def chosen_callbacks(config: Config, bounded: bool = True) -> list[Callback]:
    """With a progress bar. Unless it is `bounded`, that does not know the number of steps."""
    callbacks = [
        build(node, f"callbacks.{name}", Callback)
        for name, node in config.callbacks.items()
        if node is not None
    ]
    _check_monitors(callbacks, config)
    has_bar = any(isinstance(callback, ProgressBar) for callback in callbacks)
    bar = [Progress(bounded)] if config.trainer["enable_progress_bar"] and not has_bar else []
    return [*bar, *callbacks]


def _scheduler(config: Config, steps: int, optimizer: Optimizer) -> LRScheduler:
    if config.scheduler is None:
        return LambdaLR(optimizer, partial(config.schedule.factor, steps=steps))
    scheduler = build(config.scheduler, "scheduler", LRScheduler, optimizer)
    if isinstance(scheduler, ReduceLROnPlateau):
        raise InputError("scheduler is stepped every step, with no metric. Choose another.")
    return scheduler


def _check_monitors(callbacks: list[Callback], config: Config) -> None:
    """Only a callback of the user's own can add a metric."""
    if any(not type(callback).__module__.startswith("lightning.") for callback in callbacks):
        return
    known = ["val/objective", "train/loss"]
    if config.monitor.errors:
        known += [f"{a}/{b}" for a in ("train", "val", "test") for b in ("rel_l2", "abs_error")]
    for callback in callbacks:
        if isinstance(callback, EarlyStopping) and callback.monitor not in known:
            raise InputError(
                f"Early stopping monitors {callback.monitor!r}, which is not logged."
                f"{suggestion(callback.monitor, known)} Choose from {', '.join(known)}."
            )
