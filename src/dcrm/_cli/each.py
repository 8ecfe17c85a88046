"""`--each`, `--jobs` and `--scheduler`: a command for each input, and a table of them all."""

import sys
from argparse import Namespace
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from hashlib import sha256
from pathlib import Path
from typing import Any

from tqdm import tqdm

from dcrm._api import storage
from dcrm._batch.fingerprints import files_read, fingerprint, of_code
from dcrm._batch.jobs import Job
from dcrm._batch.table import FINGERPRINT, Row, Table, as_text
from dcrm._cli.batch import UNCONVERGED
from dcrm._cli.options import reading_from
from dcrm._files import formats
from dcrm._files.inputs import separate_inputs
from dcrm._files.series import series_files
from dcrm._support.atomic import remove_leftovers
from dcrm._support.errors import InputError
from dcrm._support.ownership import derived_outputs, protect
from dcrm._support.progress import is_watched

# The options that change no row.
_OF_THE_BATCH = ("inputs", "output", "each", "jobs", "scheduler")


def is_asked(options: Namespace) -> bool:
    return options.each or options.jobs is not None or options.scheduler is not None


def run(
    options: Namespace,
    work: Callable[[Namespace], dict[str, Any]],
    code: Sequence[object],
    fields: Sequence[str],
    table_of: Callable[[Path], Table],
    outputs: dict[str, Path | None],
    frames: int = 0,
) -> None:
    """`code` holds the physics and any network, and `fields` are those that an input may hold.

    Each of the `outputs`, by its option, such as `a/b.vti`, stands for a file `a/b/INPUT.vti`.
    `frames` is the number of steps that a time series holds.
    """
    if options.jobs is not None and options.jobs < 1:
        raise InputError(f"--jobs must be 1 or more, not {options.jobs}.")
    table = table_of(options.output.with_suffix(".csv"))
    reading, ours = reading_from(options), {table.path.resolve()}
    ours |= {path.with_suffix("").resolve() for path in outputs.values() if path}
    for path in filter(lambda path: path.resolve() in ours, options.inputs):
        raise InputError(f"{path} is an input, and results would go there. Write them elsewhere.")
    found = (
        single for path in options.inputs for single in separate_inputs(path, fields, reading, ours)
    )
    stems = _stems(list(dict.fromkeys(found)), table)
    jobs = list(_jobs(options, work, stems, outputs, of_code(code), frames))
    for folder in {path.parent for job in jobs for path in job.outputs}:
        remove_leftovers(folder)

    def is_done(job: Job) -> bool:
        row = table.rows.get(as_text(job.name))
        return row is not None and row[FINGERPRINT] == job.stamp() and not row["error"]

    left = [replace(job, table=table.path.absolute()) for job in jobs if not is_done(job)]
    # Entering the block checks every job's outputs, before any row is dropped.
    with derived_outputs((path for job in left for path in job.outputs), table.path):
        for job in left:
            table.rows.pop(as_text(job.name), None)
        table.rewrite()
    counts: Any = {"total": len(jobs), "initial": len(jobs) - len(left)}
    with tqdm(**counts, unit="input", leave=False, disable=not is_watched()) as bar:
        for row in _rows(left, options) if left else ():
            table.add(row)
            if row.get("error"):
                bar.write(f"Error: {row['error']}", file=sys.stderr)
            bar.update()
    table.rewrite(names := [as_text(job.name) for job in jobs])
    if others := len(table.rows) - len(names):
        print(f"{table.path} starts with {others:,} rows of earlier commands' other inputs.")
    _summarise([table.rows[name] for name in names], len(jobs) - len(left), table.path)


def _stems(inputs: list[Path], table: Table) -> dict[Path, str]:
    """Return the name of each input's outputs, which differs from that of any other row's."""
    earlier = map(Path, table.rows.keys() - {as_text(str(path)) for path in inputs})
    counts, stems = Counter(map(formats.stem_of, [*inputs, *earlier])), {}
    for path in inputs:
        stems[path] = path.absolute().name[: len(formats.stem_of(path.absolute()))]
        if counts[formats.stem_of(path)] > 1:
            stems[path] += "-" + sha256(bytes(path)).hexdigest()[:8]
    return stems


def _jobs(
    options: Namespace,
    work: Callable[..., Any],
    stems: dict[Path, str],
    outputs: dict[str, Path | None],
    code: str,
    frames: int,
) -> Iterator[Job]:
    """Paths are made absolute, as a cluster's workers may start in another folder."""
    given = dict(vars(options))
    models = [key for key in ("run", "model") if given.get(key)]
    given |= {key: storage.locate(Path(given[key])).absolute() for key in models}
    settings = code + repr(sorted((k, v) for k, v in given.items() if k not in _OF_THE_BATCH))
    for path, stem in stems.items():
        written = {
            k: out and out.with_suffix("").absolute() / (stem + out.suffix)
            for k, out in outputs.items()
        }
        protect(read := [*files_read(path), *(given[key] for key in models)])
        files = [*filter(None, written.values())]
        files += series_files(output, frames) if (output := written["output"]) else []
        own = Namespace(**given | written | {"inputs": [path.absolute()]})
        yield Job(str(path), fingerprint(settings, read), work, own, tuple(files))


def _rows(jobs: list[Job], options: Namespace) -> Iterator[Row]:
    if options.jobs is None and options.scheduler is None:
        return (job.run()[0] for job in jobs)
    from dcrm._batch import cluster

    return cluster.run(jobs, options.jobs, options.scheduler)


def _summarise(rows: list[Row], skipped: int, path: Path) -> None:
    failed, warned = (sum(bool(row.get(key)) for row in rows) for key in ("error", "warnings"))
    unconverged = sum(row.get("converged") == "False" for row in rows)
    print(f"{path} has a row for each of {len(rows):,} inputs; {skipped:,} were done already.")
    if warned or unconverged:
        print(
            f"Warning: {warned:,} have warnings in their rows; {unconverged:,} did not converge.",
            file=sys.stderr,
        )
    if failed:
        raise InputError(f"{failed:,} of the {len(rows):,} inputs failed. Their rows say why.")
    if unconverged:
        sys.exit(UNCONVERGED)
