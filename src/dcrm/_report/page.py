"""Comparing runs: a table, the paper's figures, and one page that holds both."""

import base64
import re
from collections.abc import Sequence
from itertools import groupby
from pathlib import Path

import jinja2
from matplotlib.figure import Figure

from dcrm._report import figures, table
from dcrm._report.collect import Group, collect
from dcrm._report.fields_figure import MOST_GROUPS, fields_figure
from dcrm._report.plots import save_figure
from dcrm._support.atomic import remove_leftovers, write_text
from dcrm._support.ownership import derived_outputs

_FORMATS = ("png", "svg", "pdf")
_DPI = 200


def report(paths: Sequence[Path], output: Path, target: float = 0.01) -> int:
    """Write the report into `output`, and return the number of runs that did not finish."""
    groups = collect(paths)
    rows = [table.row(group, target) for group in groups]
    cells = table.readable(rows, target)
    unfinished = [run for group in groups for run in group.runs if run.state != "finished"]

    drawn = {
        case: _draw(case, list(members))
        for case, members in groupby(groups, lambda group: group.case)
    }
    stems = [stem for case in drawn.values() for _, stem, _ in case]
    names = [f"{stem}.{suffix}" for stem in stems for suffix in _FORMATS]
    names += ["report.md", "report.csv", "report.html"]
    markdown = table.markdown(cells, unfinished)
    template = Path(__file__).with_name("page.html").read_text(encoding="utf-8")
    page = jinja2.Template(template, autoescape=True)

    with derived_outputs((output / name for name in names), output / "report"):
        for folder in (output, output / "figures"):
            remove_leftovers(folder)
        pictures = {case: [_saved(*each, output) for each in drawn[case]] for case in drawn}
        write_text(output / "report.md", markdown)
        write_text(output / "report.csv", table.as_csv(rows))
        html = page.render(
            cells=cells, groups=groups, unfinished=unfinished, pictures=pictures, most=MOST_GROUPS
        )
        write_text(output / "report.html", html)
    print(f"\n{markdown}\nReport: {output / 'report.html'}")
    return len(unfinished)


def _draw(case: str, groups: list[Group]) -> list[tuple[str, str, Figure]]:
    """Return a case's figures, each with its kind and its files' path without the suffix."""
    drawn: dict[str, Figure | None] = {
        metric: figures.curves_figure(groups, metric) for metric in figures.METRICS
    }
    drawn["fields"] = fields_figure(groups)
    return [
        (kind, "figures/" + re.sub(r"[^\w-]", "_", f"{case}-{kind}"), figure)
        for kind, figure in drawn.items()
        if figure is not None
    ]


def _saved(kind: str, stem: str, figure: Figure, output: Path) -> dict[str, str]:
    """Write a figure in each format, and return what the page needs to show it."""
    for suffix in _FORMATS:
        save_figure(figure, output / f"{stem}.{suffix}", _DPI)
    data = base64.b64encode((output / f"{stem}.png").read_bytes()).decode()
    return {"kind": kind, "stem": stem, "data": data}
