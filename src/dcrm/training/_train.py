"""The entry point: Hydra composes a config, and `train` builds the parts that it names and fits."""

import sys
from contextlib import suppress
from functools import partial
from pathlib import Path

import hydra
import torch
from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from lightning import Trainer
from omegaconf import DictConfig
from torch.optim import Optimizer

from dcrm._api.storage import describe_network, describe_physics
from dcrm._report.run_folder import RunFolder
from dcrm._support.messages import plain_messages
from dcrm._support.targets import build
from dcrm.methods import Method
from dcrm.models._base import Network
from dcrm.training import _sweeps as sweeps
from dcrm.training._composing import CONF, resolve
from dcrm.training._data import ProblemData
from dcrm.training._element import with_chosen_element
from dcrm.training._family import train_family
from dcrm.training._memory.stages import require_for_training
from dcrm.training._module import SurrogateModule
from dcrm.training._preparation import check_survives_saving
from dcrm.training._quiet import quiet_threads
from dcrm.training._runs import Outcome, Run
from dcrm.training._sampler import check_shared_equally
from dcrm.training._trainer import Length, make_scheduler, make_trainer, network_callbacks


def main(arguments: list[str]) -> None:
    """Run the command line, as `python train.py` and `dcrm train` do."""
    sys.argv[1:] = arguments
    sweeps.Report.failures = 0
    hydra.main(config_path=str(CONF), config_name="config", version_base="1.3")(task)()
    if sweeps.Report.failures:
        sys.exit(1)


def task(composed: DictConfig) -> float:
    """Train one run or one job of a sweep. Return its validation objective, for a sweeper."""
    context = HydraConfig.get()
    folder, overrides = RunFolder(Path(context.runtime.output_dir)), list(context.overrides.task)
    with plain_messages(), quiet_threads():
        try:
            if composed.resume is not None:
                return train(Run.resumed(composed, overrides)).objective
            values = resolve(composed, context.runtime.choices, overrides)
            if context.mode == RunMode.MULTIRUN:
                return sweeps.run_job(train, values, folder, context)
            return train(Run.new(values, folder)).objective
        finally:
            with suppress(OSError):
                folder.path.rmdir()  # Hydra made it; it goes only if it stayed empty


def train(run: Run) -> Outcome:
    """Check and build everything, and only then write to the run's folder and fit."""
    if run.is_finished:
        return run.report_finished()
    with run.pausable():
        if run.config.has_modes:
            return train_family(run)
        trainer, module, data = build_network_training(run)
        with run.recording():
            trainer.fit(module, datamodule=data, ckpt_path=run.checkpoint)
        return run.outcome(trainer, module)


def build_network_training(run: Run) -> tuple[Trainer, SurrogateModule, ProblemData]:
    """Instantiate the config's case, method and model, and the Lightning objects around them."""
    config = run.config
    case = config.make_case()
    describe_physics(case.physics)  # which refuses one that could not be saved
    case = with_chosen_element(case, run.checkpoint)
    torch.manual_seed(config.seed)
    method = build(config.method, "method", Method)
    require_for_training(config, case, method)
    torch.manual_seed(config.seed)  # so that every method starts from the same weights
    network = build(config.model, "model", Network, physics=case.physics)
    describe_network(network)
    make_optimizer = partial(build, config.optimizer, "optimizer", Optimizer)

    data = ProblemData(case, seed=config.seed, batch_size=config.batch_size, **config.sampling())
    module = SurrogateModule(
        data,
        network,
        method,
        optimizer=make_optimizer,
        scheduler=partial(make_scheduler, config, data),
        init=None if run.checkpoint else config.init,
        monitored_samples=config.monitor.samples if config.monitor.errors else 0,
        settle=config.schedule.settle,
        capture=config.capture,
        tf32=config.tf32,
        compile=config.compile,
    )
    check_survives_saving(module.operator, module.support, data)

    length = Length.of(config.trainer, data.batches_per_pass)
    run.check_steps_remain(length.steps)
    trainer = make_trainer(run, length.trainer_arguments(), network_callbacks(run, length, module))
    check_shared_equally(config.batch_size, trainer.world_size)
    # Lightning would convert to float64 only after it has loaded a checkpoint and made any average.
    trainer.precision_plugin.convert_module(module)
    (optimizer,), _ = module.configure_optimizers()
    module.check(trainer, optimizer)
    return trainer, module, data
