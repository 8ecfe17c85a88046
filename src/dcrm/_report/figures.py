"""The paper's figures for one case: error curves, and fields side by side."""

import re
import textwrap
import zipfile
from contextlib import suppress

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from dcrm._report.collect import Group
from dcrm._report.plots import draw_field

# Okabe and Ito's colours, which stay distinct under colour blindness.
_COLOURS = {"dcrm": "#0072B2", "cpinn": "#D55E00", "data": "#009E73", "hybrid": "#CC79A7"}
_DASHES = ("-", "--", ":", "-.")


def file_stem(case: str) -> str:
    return re.sub(r"[^\w-]", "_", case)


def _label(group: Group, groups: list[Group]) -> str:
    model = group.model if len({other.model for other in groups}) > 1 else ""
    return textwrap.fill(" ".join(filter(None, [group.method, model, group.variant])), 32)


def draw_curves(axes: Axes, groups: list[Group], x: str, y: str) -> None:
    """For each group, the geometric mean over its seeds, in a band from the least to the most."""
    for index, group in enumerate(groups):
        histories = [run.history for run in group.finished or group.runs]
        histories = [history for history in histories if history and y in history[0]]
        if not histories:
            continue
        length = min(map(len, histories))
        xs, ys = (np.array([[row[k] for row in h[:length]] for h in histories]) for k in (x, y))
        ys = 100 * ys.clip(min=1e-16)
        colour = _COLOURS.get(group.method, "grey")
        dashes = _DASHES[sum(g.method == group.method for g in groups[:index]) % len(_DASHES)]
        label, middle = _label(group, groups), np.exp(np.log(ys).mean(0))
        axes.semilogy(
            xs.mean(0), middle, dashes, marker=".", markersize=4, color=colour, label=label
        )
        axes.fill_between(xs.mean(0), ys.min(0), ys.max(0), color=colour, alpha=0.15, linewidth=0)
    axes.grid(alpha=0.3)


def curves(groups: list[Group]) -> Figure | None:
    figure = Figure(figsize=(10, 6.4), layout="constrained")
    panels = figure.subplots(2, 2, sharey=True)
    for row, (x, unit) in zip(
        panels, (("step", "steps"), ("seconds", "seconds of training")), strict=True
    ):
        for axes, (split, title) in zip(
            row, (("train", "training"), ("test", "test")), strict=True
        ):
            draw_curves(axes, groups, x, f"{split}/rel_l2")
            axes.set(xlabel=unit, ylabel=f"{title} error, relative L2, %")
    handles, labels = panels[0, 0].get_legend_handles_labels()
    if not handles:
        return None
    for text in figure.legend(handles, labels, loc="outside right upper").get_texts():
        text.set_parse_math(False)
    return figure


def fields(groups: list[Group]) -> Figure | None:
    """Each group's first finished run, on its first test sample."""
    samples = {}
    for group in groups:
        for run in group.finished[:1]:
            with (
                suppress(OSError, ValueError, EOFError, zipfile.BadZipFile),
                np.load(run.folder.sample) as file,
            ):
                samples[_label(group, groups)] = dict(file)
    if not samples:
        return None
    figure = Figure(figsize=(10, 2.7 * len(samples)), layout="constrained")
    worst = max(np.nanmax(abs(s["prediction"] - s["truth"])) for s in samples.values())
    least = min(np.nanmax(abs(s["prediction"] - s["truth"])) for s in samples.values())
    # One scale makes errors comparable, unless it would turn the smaller ones black.
    scale = (0, worst) if worst < 20 * least else None
    for row, (label, sample) in zip(
        figure.subplots(len(samples), 3, squeeze=False), samples.items(), strict=True
    ):
        truth, prediction, size = sample["truth"], sample["prediction"], sample["size"]
        limits = np.nanmin(truth), np.nanmax(truth)
        draw_field(row[0], truth, size, "truth", limits=limits)
        draw_field(row[1], prediction, size, label, limits=limits)
        draw_field(
            row[2], abs(prediction - truth), size, "absolute error", limits=scale, colours="magma"
        )
    return figure
