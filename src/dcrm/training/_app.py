"""The Hydra application: a single run, or each job of a sweep and then its report."""

import hashlib
import math
import os
import sys
import traceback
from contextlib import suppress
from datetime import datetime
from importlib.metadata import version
from pathlib import Path
from typing import Any, cast

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.experimental.callback import Callback
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from dcrm._report.run_folder import RunFolder
from dcrm._support.errors import InputError
from dcrm._support.messages import plain_messages
from dcrm.training import _runs as runs
from dcrm.training._processes import restarted, slurm_job
from dcrm.training._quiet import quiet_threads

_PACKAGE = Path(__file__).parents[1]
# A wheel holds conf/ inside the package; a checkout, at its top.
CONF = _PACKAGE / "_conf" if (_PACKAGE / "_conf").is_dir() else _PACKAGE.parents[1] / "conf"
_CHANGEABLE = ("accelerator", "devices", "num_nodes", "max_time", "enable_progress_bar")


def main(arguments: list[str]) -> None:
    sys.argv[1:] = arguments
    SweepEnd.failures = 0
    hydra.main(config_path=str(CONF), config_name="config", version_base="1.3")(task)()
    if SweepEnd.failures:
        sys.exit(1)


def resolve(config: DictConfig, choices: Any) -> dict[str, Any]:
    """Plain values, with the names that were chosen from the groups."""
    try:
        values = OmegaConf.to_container(config, resolve=True, throw_on_missing=True)
    except OmegaConfBaseException as error:
        raise InputError(f"{error.full_key} needs a value: {str(error).splitlines()[0]}") from error
    names = {group: str(choices[group]) for group in ("method", "case", "model")}
    return {"choices": names} | cast(dict[str, Any], values)


def _stamp(overrides: list[str]) -> str:
    """What a new folder's name starts with: the time, or what a requeued job can find again."""
    if job := slurm_job():
        command = hashlib.sha256(repr(list(overrides)).encode()).hexdigest()[:8]
        earlier = list(Path("outputs").glob(f"{(stamp := f'slurm{job}-{command}')}_*"))
        # The same command may be typed again in one allocation; but of several tasks, the first
        # may just have made the folder.
        if int(os.environ.get("SLURM_NTASKS", 1)) > 1:
            earlier = [folder for folder in earlier if any(folder.rglob("metrics.json"))]
        if restarted() or not earlier:
            return stamp
    return datetime.now().strftime("%Y-%m-%d_%H-%M-%S.%f")


OmegaConf.register_new_resolver("dcrm.stamp", _stamp, replace=True, use_cache=True)


def task(config: DictConfig) -> float:
    """Returns the validation objective, for a sweeper to minimise."""
    context = HydraConfig.get()
    run = RunFolder(Path(context.runtime.output_dir))
    with plain_messages(), quiet_threads():
        try:
            if config.resume is not None:
                return resume(config, list(context.overrides.task)).objective
            values = resolve(config, context.runtime.choices)
            if context.mode == RunMode.MULTIRUN:
                return _sweep_job(values, run)
            return runs.start(values, run).objective
        finally:
            with suppress(OSError):
                run.path.rmdir()  # Hydra made it; it goes only if it stayed empty


def resume(config: DictConfig, overrides: list[str], case: Any = None) -> runs.Outcome:
    changes = {}
    for key in (override.partition("=")[0].lstrip("+~") for override in overrides):
        if (name := key.removeprefix("trainer.")) in _CHANGEABLE:
            changes[name] = config.trainer.get(name)
        elif key not in ("resume", "trust_code"):
            allowed = ", ".join(f"trainer.{name}" for name in _CHANGEABLE)
            raise InputError(
                f"A resumed run keeps its own config, so {key} cannot be set. Leave it out; only "
                f"{allowed} may change."
            )
    path = Path(str(config.resume)).expanduser().absolute()
    if path.is_file():
        path = path.parents[path.suffix == ".ckpt"]
    return runs.resume(RunFolder(path), changes, trust_code=config.trust_code is True, case=case)


def _sweep_job(values: dict[str, Any], run: RunFolder) -> float:
    """A job that fails says why in its folder, and the sweep goes on."""
    taken = run.config.exists()
    print(f"\n{run.path.name}")
    try:
        return runs.start(values, run).objective
    except Exception as error:
        if taken:
            raise
        if not isinstance(error, InputError):
            traceback.print_exc()
        print(f"Error: {error}", file=sys.stderr)
        runs.record_failure(run, error)
        with suppress(InputError):
            run.write_config(values)
        return math.inf


class SweepEnd(Callback):
    """Compares a sweep's runs once the last has ended, wherever they ran."""

    failures = 0

    def on_multirun_start(self, config: DictConfig, **kwargs: Any) -> None:
        stored = OmegaConf.select(config, "hydra.sweeper.storage")
        if (
            stored
            and version("optuna").startswith("2.")
            and not version("sqlalchemy").startswith("1.")
        ):
            sys.exit(
                "Error: Optuna 2, which Hydra's sweeper needs, cannot keep a study in a database "
                "with SQLAlchemy 2. Leave hydra.sweeper.storage out, or pip install 'sqlalchemy<2'."
            )

    def on_multirun_end(self, config: DictConfig, **kwargs: Any) -> None:
        from dcrm._report.page import report

        folder = Path(config.hydra.sweep.dir)
        rehearsal = OmegaConf.select(config, "trainer.fast_dev_run")
        if config.resume is None and not (rehearsal and not any(folder.rglob("config.yaml"))):
            SweepEnd.failures = 1
            with plain_messages():
                SweepEnd.failures = report([folder], folder)
        if (best := folder / "optimization_results.yaml").exists():
            print(f"\n{best}:\n{best.read_text(encoding='utf-8')}")
