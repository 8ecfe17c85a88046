"""Finding runs, and grouping those that differ in nothing but the seed."""

import json
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from dcrm._files.readers.images import natural_order
from dcrm._report.run_folder import Row, RunFolder
from dcrm._support.errors import InputError

_INCIDENTAL = (
    "seed",
    "resume",
    "trust_code",
    "learning_rates",
    "logger",
    "trainer.enable_progress_bar",
    "trainer.max_time",
)


@dataclass
class Run:
    folder: RunFolder
    settings: dict[str, str]
    state: str = "unfinished"
    reason: str = "It is still running, or it was stopped and can be resumed."
    metrics: dict[str, Any] = field(default_factory=dict)
    history: list[Row] = field(default_factory=list)


@dataclass
class Group:
    case: str
    method: str
    model: str
    runs: list[Run]
    #: The settings that tell it from other groups of the same case, method and model.
    variant: str = ""

    @property
    def finished(self) -> list[Run]:
        return [run for run in self.runs if run.state == "finished"]


def _flat(node: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, str]]:
    for key, value in node.items():
        if (name := f"{prefix}{key}") in _INCIDENTAL:
            continue
        if isinstance(value, dict):
            yield from _flat(value, f"{name}.")
        else:
            yield name, str(value)


def _read(folder: RunFolder) -> Run:
    run = Run(folder, {})
    try:
        run.settings = dict(_flat(folder.read_config()))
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
    folders = {folder.resolve(): folder for path in paths for folder in _folders(path)}
    by_settings: dict[str, Group] = {}
    for run in (_read(RunFolder(folder)) for folder in folders.values()):
        case, method, model = (
            run.settings.get(f"choices.{k}", "?") for k in ("case", "method", "model")
        )
        key = json.dumps(run.settings, sort_keys=True)
        by_settings.setdefault(key, Group(case, method, model, [])).runs.append(run)

    groups = sorted(by_settings.values(), key=lambda group: (group.case, group.model, group.method))
    for group in groups:
        first_settings = group.runs[0].settings
        kin = [
            other.runs[0].settings
            for other in groups
            if (other.case, other.method, other.model) == (group.case, group.method, group.model)
        ]
        differing = [
            key
            for key in first_settings
            if any(other.get(key) != first_settings[key] for other in kin)
        ]
        group.variant = " ".join(f"{key}={first_settings[key]}" for key in differing)
    return groups
