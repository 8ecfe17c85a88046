"""Comparing runs: a table, the paper's figures, and one page that holds both."""

import base64
import re
from collections.abc import Iterator, Sequence
from itertools import groupby
from pathlib import Path

import jinja2
from matplotlib.figure import Figure

from dcrm._report import figures, table
from dcrm._report.collect import Group, collect
from dcrm._report.fields_figure import MOST_GROUPS, fields_figure
from dcrm._report.plots import save_figure
from dcrm._support.atomic import write_text

_FORMATS = ("png", "svg", "pdf")
_DPI = 200


def report(paths: Sequence[Path], output: Path, target: float = 0.01) -> int:
    """Write the report into `output`, and return the number of runs that did not finish."""
    groups = collect(paths)
    rows = [table.row(group, target) for group in groups]
    cells = table.readable(rows, target)
    unfinished = [run for group in groups for run in group.runs if run.state != "finished"]

    pictures = {
        case: list(_write_figures(case, list(members), output))
        for case, members in groupby(groups, lambda group: group.case)
    }

    markdown = table.markdown(cells, unfinished)
    write_text(output / "report.md", markdown)
    write_text(output / "report.csv", table.as_csv(rows))
    template = Path(__file__).with_name("page.html").read_text(encoding="utf-8")
    page = jinja2.Template(template, autoescape=True)
    html = page.render(
        cells=cells, groups=groups, unfinished=unfinished, pictures=pictures, most=MOST_GROUPS
    )
    write_text(output / "report.html", html)
    print(f"\n{markdown}\nReport: {output / 'report.html'}")
    return len(unfinished)


def _write_figures(case: str, groups: list[Group], output: Path) -> Iterator[dict[str, str]]:
    """Write a case's figures in each format, and yield what the page needs to show each."""
    drawn: dict[str, Figure | None] = {
        metric: figures.curves_figure(groups, metric) for metric in figures.METRICS
    }
    drawn["fields"] = fields_figure(groups)
    for kind, figure in drawn.items():
        if figure is None:
            continue
        stem = "figures/" + re.sub(r"[^\w-]", "_", f"{case}-{kind}")
        for suffix in _FORMATS:
            save_figure(figure, output / f"{stem}.{suffix}", _DPI)
        data = base64.b64encode((output / f"{stem}.png").read_bytes()).decode()
        yield {"kind": kind, "stem": stem, "data": data}
