"""The comparison table, as numbers and as text."""

import csv
import io
import re
import statistics
from typing import Any

from dcrm._batch.table import as_text
from dcrm._report.collect import Group, Run

Row = dict[str, Any]


def _measures(run: Run, target: float) -> dict[str, float | None]:
    reached = next((row for row in run.history if row.get("val/rel_l2", 2 * target) <= target), {})
    metrics = run.metrics
    steps, seconds = metrics.get("steps"), metrics.get("train_seconds")
    return {
        "test_rel_l2": metrics.get("test/rel_l2"),
        "test_rel_l2_max": metrics.get("test/rel_l2_max"),
        "steps": steps,
        "ms_per_step": 1000 * seconds / steps if steps and seconds else None,
        "steps_to_target": reached.get("step"),
        "seconds_to_target": reached.get("seconds"),
        "label_seconds": metrics.get("label_seconds"),
        "test_abs_error": metrics.get("test/abs_error"),
        "setup_seconds": metrics.get("setup_seconds"),
        "skipped_steps": metrics.get("skipped_steps"),
    }


def row(group: Group, target: float) -> Row:
    """Return a group's row of the CSV file.

    Each measure has its mean and sample standard deviation over the finished runs that have it.
    """
    runs = [_measures(run, target) for run in group.finished]
    result: Row = {"case": group.case, "method": group.method, "model": group.model}
    result |= {"variant": group.variant, "target": target}
    for state in ("finished", "failed", "unfinished"):
        result[state] = sum(run.state == state for run in group.runs)
    result["reached_target"] = sum(run["steps_to_target"] is not None for run in runs)
    for name in _measures(group.runs[0], target):
        values = [value for run in runs if (value := run[name]) is not None]
        result[name] = statistics.fmean(values) if values else None
        result[f"{name}_std"] = statistics.stdev(values) if len(values) > 1 else None
    return result | {"tags": ", ".join(group.tags), "differences": group.differences}


def _number(value: float, digits: int) -> str:
    return f"{value:,.0f}" if value >= 10 ** (digits - 1) else f"{value:.{digits}g}"


def _spread(row: Row, name: str, factor: float = 1) -> str:
    mean, deviation = row[name], row[f"{name}_std"]
    if mean is None:
        return "-"
    return _number(factor * mean, 3) + (f" ± {_number(factor * deviation, 2)}" if deviation else "")


def _reach(row: Row, name: str) -> str:
    reached, finished = row["reached_target"], row["finished"]
    if not reached:
        return "-" if row["test_rel_l2"] is None else "not reached"
    return _spread(row, name) + (f" ({reached} of {finished})" if reached < finished else "")


def readable(rows: list[Row], target: float) -> list[dict[str, str]]:
    """Return the rows as text by column heading, without optional columns that no row fills."""
    goal = f"{100 * target:g}%"
    names = ["case", "method", "model"]
    names += [name for name in ("variant", "tags") if any(row[name] for row in rows)]
    optional = {"set-up, s": "setup_seconds", "skipped steps": "skipped_steps"}
    filled = {title: name for title, name in optional.items() if any(row[name] for row in rows)}
    return [
        {name: row[name] for name in names}
        | {
            "runs": ", ".join(
                f"{row[s]} {s}" for s in ("finished", "failed", "unfinished") if row[s]
            ),
            "test error, %": _spread(row, "test_rel_l2", 100),
            "worst sample, %": _spread(row, "test_rel_l2_max", 100),
            "test abs_error, %": _spread(row, "test_abs_error", 100),
            "steps": _spread(row, "steps"),
            "ms a step": _spread(row, "ms_per_step"),
            f"steps to {goal}": _reach(row, "steps_to_target"),
            f"seconds to {goal}": _reach(row, "seconds_to_target"),
            "labels, s": _spread(row, "label_seconds"),
        }
        | {title: _spread(row, name) for title, name in filled.items()}
        for row in rows
    ]


def _plain(text: str) -> str:
    """Markdown that shows `text` as it is. An underscore inside a word needs no escape."""
    return re.sub(r"([\\`*\[\]<>|&~$]|(?<![^\W_])_|_(?![^\W_]))", r"\\\1", " ".join(text.split()))


def markdown(cells: list[dict[str, str]], unfinished: list[Run]) -> str:
    grid = [list(cells[0]), *([_plain(value) for value in row.values()] for row in cells)]
    widths = [max(map(len, column)) for column in zip(*grid, strict=True)]
    grid.insert(1, ["-" * width for width in widths])
    lines = ["| " + " | ".join(map(str.ljust, row, widths)) + " |" for row in grid]
    notes = [
        f"- {_plain(run.folder.path.name)}, {run.state}: {_plain(run.reason)}" for run in unfinished
    ]
    return "\n\n".join("\n".join(part) for part in (lines, notes) if part) + "\n"


def as_csv(rows: list[Row]) -> str:
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(rows[0])
    for row in rows:
        writer.writerow(as_text(cell) if isinstance(cell, str) else cell for cell in row.values())
    return text.getvalue()
