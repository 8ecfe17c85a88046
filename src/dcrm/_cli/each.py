"""`--each`, `--jobs` and `--scheduler`: a command for each input, and a table of them all."""

import sys
from argparse import Namespace
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from hashlib import sha256
from pathlib import Path
from typing import Any

from tqdm import tqdm

from dcrm._api import storage
from dcrm._batch.jobs import Job, fingerprint
from dcrm._batch.table import FINGERPRINT, Row, Table, as_text
from dcrm._cli.options import reading_from
from dcrm._files import formats
from dcrm._files.inputs import separate_inputs
from dcrm._support.errors import InputError

# The options that change no row.
_OF_THE_BATCH = ("inputs", "output", "each", "jobs", "scheduler", "strict")


def is_asked(options: Namespace) -> bool:
    return options.each or options.jobs is not None or options.scheduler is not None


def run(
    options: Namespace,
    work: Callable[[Namespace], dict[str, Any]],
    fields: Sequence[str],
    columns: Sequence[str],
    outputs: dict[str, Path | None],
) -> None:
    """`fields` are those that an input may hold. Each of the `outputs`, by its option, such as
    `a/b.vti`, stands for a file `a/b/INPUT.vti` for each input."""
    if options.jobs is not None and options.jobs < 1:
        raise InputError(f"--jobs must be 1 or more, not {options.jobs}.")
    table = Table(options.output.with_suffix(".csv"), columns)
    reading, ours = reading_from(options), {options.output.with_suffix(".csv").resolve()}
    ours |= {path.with_suffix("").resolve() for path in outputs.values() if path}
    for path in filter(lambda path: path.resolve() in ours, options.inputs):
        raise InputError(f"{path} is an input, and results would go there. Write them elsewhere.")
    found = (
        single for path in options.inputs for single in separate_inputs(path, fields, reading, ours)
    )
    jobs = list(_jobs(options, work, list(dict.fromkeys(found)), outputs))

    def is_done(job: Job) -> bool:
        row, written = table.rows.get(as_text(job.name)), (vars(job.options)[k] for k in outputs)
        same = row is not None and row[FINGERPRINT] == job.fingerprint and not row["error"]
        return same and all(path.exists() for path in written if path)

    left = [job for job in jobs if not is_done(job)]
    for job in left:
        table.rows.pop(as_text(job.name), None)
    table.rewrite()
    with tqdm(total=len(jobs), initial=len(jobs) - len(left), unit="input", leave=False) as bar:
        for row in _rows(left, options) if left else ():
            table.add(row)
            if row.get("error"):
                bar.write(f"Error: {row['error']}", file=sys.stderr)
            bar.update()
    table.rewrite(names := [as_text(job.name) for job in jobs])
    _summarise(
        [table.rows[name] for name in names], len(jobs) - len(left), table.path, options.strict
    )


def _jobs(
    options: Namespace,
    work: Callable[..., Any],
    inputs: list[Path],
    outputs: dict[str, Path | None],
) -> Iterator[Job]:
    """Paths are made absolute, as a cluster's workers may start in another folder."""
    given = dict(vars(options))
    models = [key for key in ("run", "model") if given.get(key)]
    given |= {key: storage.locate(Path(given[key])).absolute() for key in models}
    settings = repr(sorted((k, v) for k, v in given.items() if k not in _OF_THE_BATCH))
    counts = Counter(map(formats.stem_of, inputs))
    for path in inputs:
        stem = path.absolute().name[: len(formats.stem_of(path.absolute()))]
        if counts[formats.stem_of(path)] > 1:
            stem += "-" + sha256(bytes(path)).hexdigest()[:8]
        written = {
            k: out and out.with_suffix("").absolute() / (stem + out.suffix)
            for k, out in outputs.items()
        }
        code = [
            sys.modules[name].__file__ or ""
            for name in [str(options.physics).rpartition(".")[0]]
            if name in sys.modules
        ]
        stamp = fingerprint(settings, [path, *(given[key] for key in models), *map(Path, code)])
        yield Job(
            str(path), stamp, work, Namespace(**given | written | {"inputs": [path.absolute()]})
        )


def _rows(jobs: list[Job], options: Namespace) -> Iterator[Row]:
    if options.jobs is None and options.scheduler is None:
        return (job.run()[0] for job in jobs)
    from dcrm._batch import cluster

    return cluster.run(jobs, options.jobs, options.scheduler)


def _summarise(rows: list[Row], skipped: int, path: Path, strict: bool) -> None:
    failed, warned = (sum(bool(row.get(key)) for row in rows) for key in ("error", "warnings"))
    unconverged = sum(row.get("converged") == "False" for row in rows)
    print(f"{path} has a row for each of {len(rows):,} inputs; {skipped:,} were done already.")
    if warned:
        print(
            f"Warning: {warned:,} have warnings in their rows; {unconverged:,} did not converge.",
            file=sys.stderr,
        )
    if failed:
        raise InputError(f"{failed:,} of the {len(rows):,} inputs failed. Their rows say why.")
    if strict and unconverged:
        sys.exit(3)
