"""The life of a run folder: starting, resuming, pausing, failing and finishing."""

import math
import shlex
import signal
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout
from lightning.pytorch.utilities.exceptions import SIGTERMException

from dcrm._api.predict import Surrogate
from dcrm._api.storage import PREFIX
from dcrm._report.run_folder import RunFolder
from dcrm._support.atomic import PARTIAL, write_text
from dcrm._support.errors import InputError, warn
from dcrm._support.targets import foreign_targets, raised_in_own_code
from dcrm.cases._base import Source
from dcrm.training import _pausing as pausing
from dcrm.training import _processes as processes
from dcrm.training._checkpoints import last_step, newest_good
from dcrm.training._config import Config, known_targets, validate
from dcrm.training._family_job import FamilyJob
from dcrm.training._job import Job, TrainingJob
from dcrm.training._summary import summary


class Stopped(KeyboardInterrupt):
    """A signal ended the run. The message says how to carry on."""


@dataclass(frozen=True)
class Outcome:
    run: RunFolder
    #: A job that left nothing in the folder for this process to read.
    job: Job | None = None
    #: A family's, as it was saved. Reading it again would hold its basis three times.
    surrogate: Surrogate | None = None

    @property
    def objective(self) -> float:
        """The lowest on the validation inputs."""
        if self.job is not None:
            return float(self.job.trainer.callback_metrics.get("val/objective", math.inf))
        if self.run.metrics.exists():
            return self.run.read_metrics()["val/objective"]
        return min((row["val/objective"] for row in self.run.read_history()), default=math.inf)


def resume_argument(run: RunFolder) -> str:
    """`resume=RUN`, quoted for Hydra and for a shell where the path needs it."""
    path = str(run.path)
    if not all(letter.isascii() and (letter.isalnum() or letter in "/_-.") for letter in path):
        path = '"' + path.replace('"', '\\"').replace("${", "\\${") + '"'
    return shlex.quote(f"resume={path}")


def _job(config: Config, run: RunFolder, checkpoint: Path | None = None) -> Job:
    return (FamilyJob if config.has_modes else TrainingJob)(config, run, checkpoint)


def start(values: dict[str, Any], run: RunFolder, case: Source | None = None) -> Outcome:
    """A job that a scheduler has started again finds its own run, and carries that on."""
    # Paths are made absolute, so that the run resumes from anywhere.
    if isinstance(path := values.get("case", {}).get("path"), str):
        values["case"]["path"] = str(Path(path).expanduser().absolute())
    if isinstance(path := values.get("init"), str) and not path.startswith(PREFIX):
        values["init"] = str(Path(path).expanduser().absolute())
    config = validate(values, case)
    if config.trainer.get("fast_dev_run"):
        job = _job(config, run)
        job.run()
        print("Training and validation ran through. With fast_dev_run, nothing is kept.")
        return Outcome(run, job)
    leads = not processes.launched_rank(config.trainer)
    if _is_taken(run) and _is_own(run, values):
        return _carry_on(config, run)
    _refuse_if_taken(run)
    with _pausable(run, config):
        job = _job(config, run)
        with _held(run, leads):
            if leads:
                _refuse_if_taken(run)
                if name := processes.job_name():
                    write_text(run.job, name)
                run.write_config(values)
            return _run(job, run, leads)


def resume(
    run: RunFolder, changes: dict[str, Any], *, trust_code: bool, case: Source | None = None
) -> Outcome:
    values = run.read_config()
    built = {key: node for key, node in values.items() if key != "case" or case is None}
    if not (trust_code or run.metrics.exists()) and (
        foreign := list(foreign_targets(built, known_targets()))
    ):
        raise InputError(
            f"This run's config names {', '.join(foreign)}, and importing that runs code. If you "
            "trust it, add trust_code=true."
        )
    config = validate(values, case)
    config.trainer |= changes
    return _carry_on(config, run)


def _carry_on(config: Config, run: RunFolder) -> Outcome:
    if run.metrics.exists():
        print(f"{run.path} has already finished.\n{summary(run, config)}")
        return Outcome(run)
    leads = not processes.launched_rank(config.trainer)
    with _pausable(run, config), _held(run, leads):
        checkpoint = newest_good(run.checkpoints)
        job = _job(config, run, checkpoint)
        if leads:
            for leftover in [run.failure, *run.path.rglob(f".*{PARTIAL}*")]:
                leftover.unlink(missing_ok=True)
            print(f"Resuming from {checkpoint.name if checkpoint else 'the first step'}.")
        return _run(job, run, leads)


def _is_taken(run: RunFolder) -> bool:
    return any(path.exists() for path in (run.config, run.surrogate, run.metrics))


def _is_own(run: RunFolder, values: dict[str, Any]) -> bool:
    same_job = run.job.exists() and run.job.read_text(encoding="utf-8") == processes.job_name()
    return (
        (same_job or processes.restarted()) and run.config.exists() and run.read_config() == values
    )


def _refuse_if_taken(run: RunFolder) -> None:
    if _is_taken(run):
        raise InputError(
            f"{run.path} already holds a run, which is left as it is. Choose another folder "
            f"(hydra.run.dir or hydra.sweep.dir), or carry that run on with {resume_argument(run)}"
        )


@contextmanager
def _held(run: RunFolder, leads: bool) -> Iterator[None]:
    """The system frees this lock when its process dies, however that happens."""
    if not leads:
        yield
        return
    try:
        with FileLock(run.path / ".lock", timeout=0):
            yield
    except Timeout:
        raise InputError(
            f"{run.path} is being trained by another process. Stop that first."
        ) from None


@contextmanager
def _pausable(run: RunFolder, config: Config) -> Iterator[None]:
    """After a scheduler's signal, the checkpoint is written and the lock freed before a requeue."""
    with pausing.deferred_signals():
        yield
    if not pausing.received:
        return
    number, outcome = pausing.received[0], ""
    if callable(handler := signal.getsignal(number)):  # submitit's, which requeues and exits
        handler(number, None)
    elif not run.metrics.exists() and not processes.launched_rank(config.trainer):
        outcome = processes.requeue()
    if not run.metrics.exists():
        raise Stopped(
            f"Stopped by {signal.Signals(number).name} at step {last_step(run.checkpoints):,}."
            f"{outcome} Carry on with {resume_argument(run)}"
        )


def _run(job: Job, run: RunFolder, leads: bool) -> Outcome:
    try:
        job.run()
    except (KeyboardInterrupt, SystemExit, SIGTERMException):  # Lightning exits on Ctrl-C
        raise Stopped(f"Stopped. Carry on with {resume_argument(run)}") from None
    except Exception as error:
        record_failure(run, error)
        if not isinstance(error, OSError) or raised_in_own_code(error):
            raise
        raise InputError(
            f"Could not write in {run.path}: {error.strerror or error}. Its checkpoints are "
            f"unharmed; free some space, then carry on with {resume_argument(run)}"
        ) from error
    if not leads:
        return Outcome(run, job)
    if run.metrics.exists():
        print(summary(run, job.config))
        return Outcome(run, surrogate=job.module.surrogate() if job.config.has_modes else None)
    if not pausing.received:
        total = "" if job.config.has_modes else f" of {job.trainer.max_steps:,}"
        warn(
            f"The run is unfinished: trainer.max_time ran out at step "
            f"{last_step(run.checkpoints):,}{total}, and its surrogate is "
            f"the best so far. Carry on with {resume_argument(run)}"
        )
    return Outcome(run)


def record_failure(run: RunFolder, error: Exception) -> None:
    with suppress(InputError):  # the disk may be what failed
        write_text(run.failure, f"{error}\n")
