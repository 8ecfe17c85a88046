"""The files of a run."""

import csv
import io
import json
import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import yaml

from dcrm._api.storage import FILE_NAME
from dcrm._support.atomic import write_text
from dcrm._support.errors import InputError, check_version
from dcrm._support.ownership import protect

# Version 2 adds the keys init, scheduler, logger and callbacks, and the name of a scheduler's job.
# Version 3 adds capture, tf32 and tags, and leaves clipping to the optimiser.
FORMAT_VERSION = 3
Row = dict[str, float]


@dataclass(frozen=True)
class RunFolder:
    path: Path

    @classmethod
    def holding(cls, path: Path) -> "RunFolder":
        """Return the run that a path names: by its folder, a file in it, or a checkpoint."""
        if not path.is_file():
            return cls(path)
        return cls(path.absolute().parents[1 if path.suffix == ".ckpt" else 0])

    @property
    def config(self) -> Path:
        return self.path / "config.yaml"

    @property
    def metrics(self) -> Path:
        """Written last, so a run that has it has finished."""
        return self.path / "metrics.json"

    @property
    def history(self) -> Path:
        return self.path / "history.csv"

    @property
    def failure(self) -> Path:
        return self.path / "failure.txt"

    @property
    def job(self) -> Path:
        """Names the scheduler's job that started the run."""
        return self.path / ".job"

    @property
    def surrogate(self) -> Path:
        return self.path / FILE_NAME

    @property
    def checkpoints(self) -> Path:
        return self.path / "checkpoints"

    @property
    def picture(self) -> Path:
        return self.path / "figures" / "sample.png"

    @property
    def sample(self) -> Path:
        return self.path / "figures" / "sample.npz"

    def existing_files(self) -> list[Path]:
        """Return the files that are there already under the names that a run writes to."""
        names = self.config, self.surrogate, self.metrics, self.history, self.failure
        found = [path for path in (*names, self.picture, self.sample) if path.exists()]
        return found + sorted(self.checkpoints.glob("[!.]*"))

    def write_config(self, config: dict[str, Any]) -> None:
        stored = {"format_version": FORMAT_VERSION} | config
        write_text(self.config, yaml.safe_dump(stored, sort_keys=False))

    def read_config(self) -> dict[str, Any]:
        protect(self.existing_files())
        try:
            config = yaml.safe_load(self.config.read_text(encoding="utf-8"))
            check_version(
                version := config.pop("format_version", None), FORMAT_VERSION, self.config
            )
            model = config.get("model", {})
            if version == 1 and model.get("_target_") == "dcrm.models.MultigridUNet":
                model["safeguard"] = False  # its steps were taken as they came
            if version < 3 and config.get("optimizer", {}).get("_target_") == "dcrm.optim.Muon":
                config["optimizer"].setdefault("momentum", 0.9)  # the default of the time
            if version < 3 and config.get("case", {}).get("_target_") == "dcrm.cases.Files":
                _read_as_it_was_trained(config["case"].setdefault("read", {}))
        except (OSError, UnicodeError, yaml.YAMLError, AttributeError, TypeError) as error:
            raise InputError(
                f"{self.path} has no readable config.yaml, so it is no run folder. Give the "
                "folder that training printed."
            ) from error
        return config

    def write_metrics(self, metrics: dict[str, float | None]) -> None:
        finite = {k: v if v is not None and math.isfinite(v) else None for k, v in metrics.items()}
        write_text(self.metrics, json.dumps(finite, indent=2) + "\n")

    def read_metrics(self) -> dict[str, Any]:
        return dict(json.loads(self.metrics.read_text(encoding="utf-8")))

    def write_history(self, rows: list[Row]) -> None:
        text = io.StringIO()
        columns = dict.fromkeys(name for row in rows for name in row)
        writer = csv.DictWriter(text, list(columns), lineterminator="\n")
        writer.writeheader()
        writer.writerows(rows)
        write_text(self.history, text.getvalue())

    def read_history(self) -> list[Row]:
        if not self.history.exists():
            return []
        rows = csv.DictReader(self.history.read_text(encoding="utf-8").splitlines())
        return [{name: float(value) for name, value in row.items() if value} for row in rows]


def _read_as_it_was_trained(options: dict[str, Any]) -> None:
    """Add to an older run's `case.read` the answers that were assumed, and are now asked for."""
    options["ignore"] = [*options.get("ignore", ()), "*"]
    options["check_labels"] = False
    for key, assumed in (("no_data", "none"), ("samples", "first")):
        if options.get(key) is None:
            options[key] = assumed
