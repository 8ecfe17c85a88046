"""Comparing runs: a table, the paper's figures, and one page that holds both."""

import base64
from collections.abc import Sequence
from pathlib import Path

import jinja2

from dcrm._report import figures, table
from dcrm._report.collect import Group, collect
from dcrm._report.plots import save_figure
from dcrm._support.atomic import write_text


def report(paths: Sequence[Path], output: Path, target: float = 0.01) -> int:
    """Write the report into `output`, and return the number of runs that did not finish."""
    groups = collect(paths)
    rows = [table.row(group, target) for group in groups]
    cells = table.readable(rows, target)
    unfinished = [run for group in groups for run in group.runs if run.state != "finished"]

    by_case: dict[str, list[Group]] = {}
    for group in groups:
        by_case.setdefault(group.case, []).append(group)
    pictures: dict[str, list[dict[str, str]]] = {}
    for case, members in by_case.items():
        for kind, draw in (("curves", figures.curves), ("fields", figures.fields)):
            if (figure := draw(members)) is not None:
                path = output / "figures" / f"{figures.file_stem(case)}-{kind}.png"
                save_figure(figure, path)
                data = base64.b64encode(path.read_bytes()).decode()
                pictures.setdefault(case, []).append({"kind": kind, "data": data})

    markdown = table.markdown(cells, unfinished)
    write_text(output / "report.md", markdown)
    write_text(output / "report.csv", table.as_csv(rows))
    template = Path(__file__).with_name("page.html").read_text(encoding="utf-8")
    page = jinja2.Template(template, autoescape=True)
    html = page.render(cells=cells, unfinished=unfinished, pictures=pictures)
    write_text(output / "report.html", html)
    print(f"\n{markdown}\nReport: {output / 'report.html'}")
    return len(unfinished)
