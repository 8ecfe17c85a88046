"""The life of a run's folder: starting, resuming, pausing, failing and finishing."""

import math
import shlex
import signal
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Self

from filelock import FileLock, Timeout
from lightning import Trainer
from lightning.pytorch.utilities.exceptions import SIGTERMException
from omegaconf import DictConfig, OmegaConf

from dcrm._api.predict import Surrogate
from dcrm._api.storage import PREFIX
from dcrm._report.run_folder import RunFolder
from dcrm._support.atomic import is_scratch, write_text
from dcrm._support.errors import InputError, warn
from dcrm._support.targets import raised_in_own_code
from dcrm.cases._base import Source
from dcrm.training import _processes as processes
from dcrm.training._callbacks.checkpoints import last_step, newest_good, step_of
from dcrm.training._callbacks.pause import StopRequest
from dcrm.training._composing import keys_of
from dcrm.training._config import Config, check_trusted, validate
from dcrm.training._failures import explained_failures
from dcrm.training._summary import summary

# The keys that a resumed run may change: where it runs, and for how long.
_WHERE = ("accelerator", "devices", "num_nodes", "max_time", "enable_progress_bar")
_LENGTH = ("max_steps", "max_epochs")


class Stopped(KeyboardInterrupt):
    """A signal ended the run. The message says how to carry on."""


@dataclass(frozen=True)
class Outcome:
    folder: RunFolder
    #: The lowest validation objective.
    objective: float
    #: The result, where it cannot or should not be read from the folder.
    surrogate: Surrogate | None = None


@dataclass
class Run:
    """A checked config, the folder that it trains into, and the checkpoint to carry on from."""

    config: Config
    folder: RunFolder
    #: What to write as `config.yaml`. None leaves the one that is there.
    values: dict[str, Any] | None
    is_new: bool = False
    is_finished: bool = False
    checkpoint: Path | None = None
    stop_request: StopRequest = field(default_factory=StopRequest)

    @classmethod
    def new(cls, values: dict[str, Any], folder: RunFolder, case: Source | None = None) -> Self:
        """Start a run. A job that a scheduler has started again carries on its own instead."""
        make_paths_absolute(values)
        config = validate(values, case)
        if not config.is_rehearsal:
            if _is_own(folder, values):
                return cls._carried_on(config, folder)
            _refuse_if_taken(folder)
        return cls(config, folder, values, is_new=True)

    @classmethod
    def resumed(cls, given: DictConfig, overrides: list[str], case: Source | None = None) -> Self:
        """Carry on the run that `given.resume` names, with the changes that are allowed."""
        folder = RunFolder.holding(Path(str(given.resume)).expanduser().absolute())
        stored, changes = folder.read_config(), _changes(given, overrides)
        length = {key: changes["trainer"][key] for key in _LENGTH if key in changes["trainer"]}
        length = {"max_epochs": None} | length if length else {}
        longer = stored | {"trainer": stored.get("trainer", {}) | length}
        trains_on = longer != stored
        if given.trust_code is not True and (trains_on or not folder.metrics.exists()):
            built = {key: node for key, node in stored.items() if key != "case" or case is None}
            check_trusted(built, "add trust_code=true")
        config = validate(
            longer | changes | {"trainer": longer["trainer"] | changes["trainer"]}, case
        )
        if not trains_on:
            return cls._carried_on(config, folder)
        checkpoint = newest_good(folder.checkpoints)
        if folder.metrics.exists() and (checkpoint is None or config.has_modes):
            raise InputError(
                f"{folder.path} has finished, and no longer holds the state of its training. Start "
                + ("again with more model.seconds." if config.has_modes else "a run with init=.")
            )
        return cls(config, folder, longer, checkpoint=checkpoint)

    @classmethod
    def _carried_on(cls, config: Config, folder: RunFolder) -> Self:
        if folder.metrics.exists():
            return cls(config, folder, None, is_finished=True)
        return cls(config, folder, None, checkpoint=newest_good(folder.checkpoints))

    @property
    def _leads(self) -> bool:
        """Whether this process writes. Under srun or torchrun, only the first one does."""
        return not processes.launched_rank(self.config.trainer)

    @property
    def changes_length(self) -> bool:
        """Whether it carries on from a checkpoint, with a new number of steps."""
        return self.values is not None and self.checkpoint is not None

    def check_steps_remain(self, steps: int) -> None:
        """Refuse a new length that the run has already reached."""
        if self.changes_length and self.checkpoint and steps <= (done := step_of(self.checkpoint)):
            raise InputError(
                f"{self.folder.path} has taken {done:,} steps, so it cannot end at step {steps:,}. "
                "Give the total number, with those that are done."
            )

    @contextmanager
    def pausable(self) -> Iterator[None]:
        """Put off a scheduler's signal until a checkpoint is written and the lock is free."""
        with self.stop_request.listening(), explained_failures(self.config):
            yield
        if not (number := self.stop_request.signal):
            return
        is_finished, requeued = self.folder.metrics.exists(), ""
        if callable(handler := signal.getsignal(number)):  # submitit's, which requeues and exits
            handler(number, None)
        elif not is_finished and self._leads:
            requeued = processes.requeue()
        if not is_finished:
            raise Stopped(
                f"Stopped by {signal.Signals(number).name} at step "
                f"{last_step(self.folder.checkpoints):,}.{requeued} {self._how_to_carry_on}"
            )

    @contextmanager
    def recording(self) -> Iterator[None]:
        """Lock the folder and write its config; and if the block fails, say why there."""
        if self.config.is_rehearsal:
            yield
            return
        with ExitStack() as lock:
            if self._leads:
                self._take_folder(lock)
            try:
                with explained_failures(self.config):
                    yield
            except (KeyboardInterrupt, SystemExit, SIGTERMException):  # Lightning exits on Ctrl-C
                raise Stopped(f"Stopped. {self._how_to_carry_on}") from None
            except Exception as error:
                record_failure(self.folder, error)
                if not isinstance(error, OSError) or raised_in_own_code(error):
                    raise
                raise InputError(
                    f"Could not write in {self.folder.path}: {error.strerror or error}. Its "
                    f"checkpoints are unharmed, so free some space. {self._how_to_carry_on}"
                ) from error

    def _take_folder(self, lock: ExitStack) -> None:
        folder = self.folder
        try:  # the system frees this lock when its process dies, however that happens
            lock.enter_context(FileLock(folder.path / ".lock", timeout=0))
        except Timeout:
            raise InputError(
                f"{folder.path} is being trained by another process. Stop that first."
            ) from None
        if self.is_new:
            _refuse_if_taken(folder)
            if name := processes.job_name():
                write_text(folder.job, name)
        else:
            scratch = filter(is_scratch, folder.path.rglob(".*"))
            for leftover in [folder.failure, folder.metrics, *scratch]:
                leftover.unlink(missing_ok=True)
            print(f"Resuming from {self.checkpoint.name if self.checkpoint else 'the first step'}.")
        if self.values is not None:
            folder.write_config(self.values)

    @property
    def _how_to_carry_on(self) -> str:
        return f"Carry on with {resume_argument(self.folder)}"

    def report_finished(self) -> Outcome:
        print(f"{self.folder.path} has already finished.\n{summary(self.folder, self.config)}")
        return Outcome(self.folder, self.folder.read_metrics()["val/objective"])

    def outcome(self, trainer: Trainer, module: Any) -> Outcome:
        """Print how the fit ended, and return its result."""
        folder, config = self.folder, self.config
        if config.is_rehearsal:
            print("Training and validation ran through. With fast_dev_run, nothing is kept.")
        if config.is_rehearsal or not self._leads:
            objective = float(trainer.callback_metrics.get("val/objective", math.inf))
            return Outcome(folder, objective, module.surrogate())
        if folder.metrics.exists():
            print(summary(folder, config))
            # To read a family's surrogate again would hold its basis three times over.
            held = module.surrogate() if config.has_modes else None
            return Outcome(folder, folder.read_metrics()["val/objective"], held)
        if not self.stop_request.signal:
            total = "" if config.has_modes else f" of {trainer.max_steps:,}"
            warn(
                f"The run is unfinished: trainer.max_time ran out at step "
                f"{last_step(folder.checkpoints):,}{total}, and its surrogate is the best so far. "
                f"{self._how_to_carry_on}"
            )
        objectives = (row["val/objective"] for row in folder.read_history())
        return Outcome(folder, min(objectives, default=math.inf))


def make_paths_absolute(values: dict[str, Any]) -> None:
    """Change a config's paths in place, so that the run can be resumed from any folder."""
    for node, key in ((values["case"], "path"), (values["case"], "test_path"), (values, "init")):
        if isinstance(path := node.get(key), str) and not path.startswith(PREFIX):
            node[key] = str(Path(path).expanduser().absolute())


def _changes(given: DictConfig, overrides: list[str]) -> dict[str, Any]:
    """Return the keys that the overrides of a resumed run set, nested as in a config."""
    allowed = [*(f"trainer.{name}" for name in (*_LENGTH, *_WHERE)), "capture"]
    changes: dict[str, Any] = {"trainer": {}}
    for key in keys_of(overrides):
        if key in allowed:
            group, _, name = key.rpartition(".")
            value = OmegaConf.select(given, key)
            value = OmegaConf.to_container(value) if OmegaConf.is_config(value) else value
            (changes[group] if group else changes)[name] = value
        elif key not in ("resume", "trust_code"):
            raise InputError(
                f"A resumed run keeps its own config, so {key} cannot be set. Leave it out; only "
                f"{', '.join(allowed)} may change. For other changes, start a new run with init=."
            )
    return changes


def resume_argument(folder: RunFolder) -> str:
    """Return `resume=RUN`, quoted for Hydra and for a shell where the path needs it."""
    path = str(folder.path)
    if not all(letter.isascii() and (letter.isalnum() or letter in "/_-.") for letter in path):
        path = '"' + path.replace('"', '\\"').replace("${", "\\${") + '"'
    return shlex.quote(f"resume={path}")


def _is_own(folder: RunFolder, values: dict[str, Any]) -> bool:
    """Return whether an earlier start of this same scheduled job made the run in the folder."""
    name = folder.job.read_text(encoding="utf-8") if folder.job.exists() else ""
    is_same_job = name == processes.job_name() or processes.restarted()
    return is_same_job and folder.config.exists() and folder.read_config() == values


def _refuse_if_taken(folder: RunFolder) -> None:
    existing = folder.existing_files()
    if existing and not (folder.config.exists() or folder.surrogate.exists()):
        raise InputError(
            f"{existing[0]} would be replaced by the run's own files. Move it, or choose another "
            "folder (hydra.run.dir or hydra.sweep.dir)."
        )
    if existing:
        raise InputError(
            f"{folder.path} already holds a run, which is left as it is. Choose another folder "
            "(hydra.run.dir or hydra.sweep.dir), or carry that run on with "
            + resume_argument(folder)
        )


def record_failure(folder: RunFolder, error: Exception) -> None:
    with suppress(InputError):  # the disk may be what failed
        write_text(folder.failure, f"{error}\n")
