"""Finding runs, and grouping those that differ in nothing but their seeds."""

import json
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import groupby
from pathlib import Path
from typing import Any

from dcrm._files.readers.images import natural_order
from dcrm._report import variants
from dcrm._report.run_folder import Row, RunFolder
from dcrm._support.errors import InputError

# Runs that differ only in these keys are repetitions of one experiment.
_INCIDENTAL = (
    "seed",
    "case.seed",
    "tags",
    "capture",
    "resume",
    "trust_code",
    "learning_rates",
    "logger",
    "trainer.enable_progress_bar",
    "trainer.max_time",
)
# Older run folders lack these keys, and were trained as if they had these values.
_WHEN_ABSENT = {"tf32": False, "schedule.settle": 0}


@dataclass
class Run:
    folder: RunFolder
    settings: variants.Settings
    state: str = "unfinished"
    reason: str = "It is still running, or it was stopped and can be resumed."
    metrics: dict[str, Any] = field(default_factory=dict)
    history: list[Row] = field(default_factory=list)
    tags: list[str] = field(default_factory=list)

    def curve(self, x: str, y: str) -> dict[float, float]:
        """Return the history's column `y` by its column `x`, from the rows that have both.

        A curve of the test set is named `test_subset/...` if it covers only some of the samples.
        Asking for `test/...` gives that too. A run from before that name may have both.
        """
        names = y, y.replace("test/", "test_subset/")
        rows = [row for row in self.history if x in row]
        return {row[x]: row[name] for row in rows for name in names if name in row}


@dataclass
class Group:
    """Runs with the same settings."""

    case: str
    method: str
    model: str
    runs: list[Run]
    #: A short label that tells it from other groups of the same case, method and model.
    variant: str = ""
    #: Every setting in which those groups differ, as `key=value`.
    differences: str = ""

    @property
    def finished(self) -> list[Run]:
        return [run for run in self.runs if run.state == "finished"]

    @property
    def tags(self) -> list[str]:
        return list(dict.fromkeys(tag for run in self.runs for tag in run.tags))


def _flat(node: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, str]]:
    """Yield the dotted key and the text of each setting that can tell experiments apart."""
    for key, value in node.items():
        name = f"{prefix}{key}"
        if name in _INCIDENTAL or value is None or value == _WHEN_ABSENT.get(name):
            continue
        if isinstance(value, dict):
            yield from _flat(value, f"{name}.")
        else:
            yield name, f"{value:.12g}" if isinstance(value, float) else str(value)


def _read(folder: RunFolder) -> Run:
    run = Run(folder, {})
    try:
        config = folder.read_config()
        run.settings = dict(_flat(config))
        tags = config.get("tags") or []
        run.tags = [str(tag) for tag in (tags if isinstance(tags, list) else [tags])]
        run.history = folder.read_history()
        if folder.metrics.exists():
            run.metrics, run.state = folder.read_metrics(), "finished"
        elif folder.failure.exists():
            run.state, run.reason = "failed", folder.failure.read_text(encoding="utf-8").strip()
    except (OSError, ValueError, TypeError) as error:
        run.state, run.reason = "failed", f"Its files cannot be read: {error}"
    return run


def _folders(path: Path) -> list[Path]:
    def is_run(folder: Path) -> bool:
        run_folder = RunFolder(folder)
        marks = run_folder.metrics, run_folder.failure, run_folder.history
        return any(m.exists() for m in marks) or run_folder.config.read_bytes().startswith(
            b"format_version"
        )

    found = [config.parent for config in path.rglob("config.yaml") if is_run(config.parent)]
    if not found:
        raise InputError(f"There is no run in {path}. Give the folder of a run or of a sweep.")
    return sorted(found, key=natural_order)


def collect(paths: Sequence[Path]) -> list[Group]:
    """Return the runs under these folders in groups, sorted by case, model and method."""
    folders = {folder.resolve(): folder for path in paths for folder in _folders(path)}
    by_settings: dict[str, Group] = {}
    for run in (_read(RunFolder(folder)) for folder in folders.values()):
        case, method, model = (
            run.settings.get(f"choices.{k}", "?") for k in ("case", "method", "model")
        )
        key = json.dumps(run.settings, sort_keys=True)
        by_settings.setdefault(key, Group(case, method, model, [])).runs.append(run)

    def choices(group: Group) -> tuple[str, str, str]:
        return group.case, group.model, group.method

    groups = sorted(by_settings.values(), key=choices)
    for _, members in groupby(groups, choices):
        _name_variants(list(members))
    return groups


def _name_variants(groups: list[Group]) -> None:
    configs = [group.runs[0].settings for group in groups]
    for key, value in _WHEN_ABSENT.items():
        configs = [config | {key: config.get(key, str(value))} for config in configs]
    keys = variants.differing_keys(configs)
    for group, config, label in zip(groups, configs, variants.labels(configs), strict=True):
        group.variant = label
        group.differences = " ".join(f"{key}={config.get(key, 'null')}" for key in keys)
