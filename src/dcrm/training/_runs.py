"""The life of a run folder: starting, resuming, failing and finishing."""

import shlex
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout
from lightning.pytorch.utilities.exceptions import SIGTERMException

from dcrm._core.atomic import PARTIAL, write_text
from dcrm._core.errors import InputError
from dcrm._report.run_folder import RunFolder
from dcrm.training._checkpoints import newest_good
from dcrm.training._config import foreign_targets, validate
from dcrm.training._job import Job
from dcrm.training._processes import launched_rank


class Stopped(KeyboardInterrupt):
    """A signal ended the run. The message says how to carry on."""


def resume_argument(run: RunFolder) -> str:
    """`resume=RUN`, quoted for Hydra and for a shell where the path needs it."""
    path = str(run.path)
    if not all(letter.isascii() and (letter.isalnum() or letter in "/_-.") for letter in path):
        path = '"' + path.replace('"', '\\"').replace("${", "\\${") + '"'
    return shlex.quote(f"resume={path}")


def start(values: dict[str, Any], run: RunFolder) -> None:
    _refuse_if_taken(run)
    if isinstance(path := values.get("case", {}).get("path"), str):
        values["case"]["path"] = str(Path(path).expanduser().absolute())  # resume from anywhere
    job = Job(validate(values), run)
    with _held(run):
        if not launched_rank():
            _refuse_if_taken(run)
            run.write_config(values)
        _run(job, run, None)


def resume(run: RunFolder, changes: dict[str, Any], *, trust_code: bool) -> None:
    values = run.read_config()
    if run.metrics.exists():
        print(f"{run.path} has already finished.\n{summary(run)}")
        return
    if not trust_code and (foreign := list(foreign_targets(values))):
        raise InputError(
            f"This run's config names {', '.join(foreign)}, and importing that runs code. If you "
            "trust it, add trust_code=true."
        )
    config = validate(values)
    config.trainer |= changes
    with _held(run):
        checkpoint = newest_good(run.checkpoints)
        job = Job(config, run)
        if not launched_rank():
            for leftover in [run.failure, *run.path.rglob(f".*{PARTIAL}*")]:
                leftover.unlink(missing_ok=True)
            print(f"Resuming from {checkpoint.name if checkpoint else 'the first step'}.")
        _run(job, run, checkpoint)


def _refuse_if_taken(run: RunFolder) -> None:
    if not launched_rank() and any(p.exists() for p in (run.config, run.surrogate, run.metrics)):
        raise InputError(
            f"{run.path} already holds a run, which is left as it is. Choose another folder "
            f"(hydra.run.dir or hydra.sweep.dir), or carry that run on with {resume_argument(run)}"
        )


@contextmanager
def _held(run: RunFolder) -> Iterator[None]:
    """The system frees this lock when its process dies, however that happens."""
    if launched_rank():
        yield
        return
    try:
        with FileLock(run.path / ".lock", timeout=0):
            yield
    except Timeout:
        raise InputError(
            f"{run.path} is being trained by another process. Stop that first."
        ) from None


def _run(job: Job, run: RunFolder, checkpoint: Path | None) -> None:
    try:
        job.run(checkpoint)
    except (KeyboardInterrupt, SystemExit, SIGTERMException):  # Lightning exits on Ctrl-C
        raise Stopped(f"Stopped. Carry on with {resume_argument(run)}") from None
    except OSError as error:
        record_failure(run, error)
        raise InputError(
            f"Could not write in {run.path}: {error.strerror or error}. Its checkpoints are "
            f"unharmed; free some space, then carry on with {resume_argument(run)}"
        ) from error
    except Exception as error:
        record_failure(run, error)
        raise
    if not launched_rank():
        print(summary(run))


def record_failure(run: RunFolder, error: Exception) -> None:
    with suppress(InputError):  # the disk may be what failed
        write_text(run.failure, f"{error}\n")


def summary(run: RunFolder) -> str:
    m = run.read_metrics()
    lines = [
        f"Trained {m['steps']:,} steps in {m['train_seconds']:.0f} s; kept step {m['best_step']:,}."
    ]
    if m["test/rel_l2"] is None:
        lines.append("The test error was not measured. dcrm predict bounds each prediction's.")
    else:
        mean, worst = 100 * m["test/rel_l2"], 100 * m["test/rel_l2_max"]
        count = f"{m['test_samples']:,} test sample{'s' * (m['test_samples'] > 1)}"
        lines.append(f"Relative L2 error on {count}: mean {mean:.3g}%, worst {worst:.3g}%.")
        if (m["test/rel_l2_centred"] or 0) > 5 * m["test/rel_l2"]:
            lines.append(
                f"With the solution's mean taken out: {100 * m['test/rel_l2_centred']:.3g}%."
            )
    lines += [
        f"Surrogate: {run.surrogate}",
        f"Picture:   {run.picture}",
        f"Curves:    tensorboard --logdir {shlex.quote(str(run.path))}",
    ]
    return "\n".join(lines)
