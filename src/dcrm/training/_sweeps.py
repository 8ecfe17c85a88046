"""Sweeps: where each job runs, what happens if it fails, and the report at the end."""

import math
import sys
import traceback
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from importlib.metadata import version
from itertools import count
from pathlib import Path
from typing import Any

import joblib
import torch
from filelock import FileLock, Timeout
from hydra.conf import HydraConf
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.experimental.callback import Callback
from omegaconf import DictConfig, OmegaConf

from dcrm._report.run_folder import RunFolder
from dcrm._support.errors import InputError
from dcrm._support.messages import plain_messages
from dcrm.training._runs import Outcome, Run, record_failure

# The keys that decide what a job must ask of Slurm.
_RESOURCES = ("trainer", "trainer.accelerator", "trainer.devices", "trainer.num_nodes")


def _gpus(accelerator: str) -> int:
    """Return the number of this machine's GPUs that a trainer with that accelerator may use."""
    return torch.cuda.device_count() if accelerator in ("auto", "gpu", "cuda") else 0


def _local_workers(accelerator: str) -> int:
    return _gpus(accelerator) or joblib.cpu_count(only_physical_cores=True)


def _slurm_gpus(accelerator: str, devices: int) -> int | None:
    return None if accelerator == "cpu" else devices


OmegaConf.register_new_resolver("dcrm.local_workers", _local_workers, replace=True)
OmegaConf.register_new_resolver("dcrm.slurm_gpus", _slurm_gpus, replace=True)


def run_job(
    train: Callable[[Run], Outcome], values: dict[str, Any], folder: RunFolder, context: HydraConf
) -> float:
    """Train one job, and return its objective. One that fails says why, and returns infinity."""
    was_taken = bool(folder.existing_files())
    print(f"\n{folder.path.name}")
    try:
        run = Run.new(values, folder)
        with _share_of_machine(run, context):
            return train(run).objective
    except Exception as error:
        if was_taken:
            raise
        if not isinstance(error, InputError):
            traceback.print_exc()
        print(f"Error: {error}", file=sys.stderr)
        record_failure(folder, error)
        with suppress(InputError):
            folder.write_config(values)
        return math.inf


@contextmanager
def _share_of_machine(run: Run, context: HydraConf) -> Iterator[None]:
    """Give a job that runs beside others a GPU of its own. Joblib shares out the cores itself."""
    options = run.config.trainer
    if not context.launcher["_target_"].endswith("JoblibLauncher"):
        yield
        return
    if options["devices"] != 1:
        raise InputError("Jobs that run side by side get one device each. Set trainer.devices=1.")
    options["enable_progress_bar"] = False  # several bars would overwrite each other
    with ExitStack() as held:
        if gpus := _gpus(options["accelerator"]):
            options["devices"] = [_claim_slot(Path(context.sweep.dir), held) % gpus]
        yield


def _claim_slot(sweep: Path, held: ExitStack) -> int:
    """Return the lowest number that no running job of the sweep holds, and hold it."""
    for slot in count():
        with suppress(Timeout):
            held.enter_context(FileLock(sweep / ".slots" / str(slot), timeout=0))
            break
    return slot


class Report(Callback):
    """Checks a sweep before its first job, and compares its runs after the last."""

    #: The number of the last sweep's runs that did not finish.
    failures = 0

    def on_multirun_start(self, config: DictConfig, **kwargs: Any) -> None:
        with plain_messages():  # Hydra would make a mere warning of an exception
            _check_optuna(config)
            if config.hydra.launcher["_target_"].endswith("SlurmLauncher"):
                _check_slurm(config)

    def on_multirun_end(self, config: DictConfig, **kwargs: Any) -> None:
        from dcrm._report.page import report

        folder = Path(config.hydra.sweep.dir)
        rehearsal = OmegaConf.select(config, "trainer.fast_dev_run")
        if config.resume is None and not (rehearsal and not any(folder.rglob("config.yaml"))):
            Report.failures = 1
            with plain_messages():
                Report.failures = report([folder], folder)
        if (best := folder / "optimization_results.yaml").exists():
            print(f"\n{best}:\n{best.read_text(encoding='utf-8')}")


def _check_optuna(config: DictConfig) -> None:
    if not OmegaConf.select(config, "hydra.sweeper.storage"):
        return
    if version("optuna").startswith("2.") and not version("sqlalchemy").startswith("1."):
        raise InputError(
            "Optuna 2, which Hydra's sweeper needs, cannot keep a study in a database with "
            "SQLAlchemy 2. Leave hydra.sweeper.storage out, or pip install 'sqlalchemy<2'."
        )


def _check_slurm(config: DictConfig) -> None:
    """Refuse a sweep whose jobs need different resources, as one job array asks for the same."""
    overrides = OverridesParser.create().parse_overrides(list(config.hydra.overrides.task))
    swept = [override.key_or_group for override in overrides if override.is_sweep_override()]
    for key in (*swept, *(OmegaConf.select(config, "hydra.sweeper.params") or ())):
        if key in _RESOURCES:
            raise InputError(
                f"Slurm gives every job of a sweep the same resources, so {key} cannot be swept. "
                "Launch one sweep for each of its values."
            )
    if type(devices := config.trainer.devices) is not int or devices < 1:
        raise InputError(
            f"Slurm must be asked for a number of devices, and trainer.devices is {devices}. Give "
            "those of one node, as in trainer.devices=4."
        )
