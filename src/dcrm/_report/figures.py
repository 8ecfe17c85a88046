"""The error curves of one case, against steps and against seconds, with the spread over seeds."""

import math
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullLocator

from dcrm._report.collect import Group
from dcrm._report.legends import FONT_SIZE, add_legend, group_labels, line_styles

METRICS = {"abs_error": "Normalised absolute error (%)", "rel_l2": "Relative L2 error (%)"}
_SPLITS = {"train": "Training samples", "test": "Test samples"}
_CLOCKS = {"step": "Steps", "seconds": "Training time (s)"}
# Lengths are in inches. The width is that of a journal's page, and the height is the panels' alone.
WIDTH = 7.0
_HEIGHT = 5.2
_MARKERS_PER_LINE = 6


class Spread(NamedTuple):
    """Statistics over seeds at each `x`. `complete` is true where every seed has a value."""

    x: np.ndarray
    mean: np.ndarray
    low: np.ndarray
    high: np.ndarray
    complete: np.ndarray


def over_seeds(group: Group, x: str, y: str) -> Spread | None:
    """Return the geometric mean and the range of the history's column `y` against its column `x`.

    Each run is interpolated, in the logarithm of the error, to every `x` at which any run was
    evaluated. In steps, a run counts only between its first and last evaluations. Unfinished
    runs are used only if none has finished. Returns None if no run has the column.
    """
    curves = []
    for run in group.finished or group.runs:
        if points := [p for p in sorted(run.curve(x, y).items()) if math.isfinite(p[1])]:
            curves.append(np.array(points).T)
    if not curves:
        return None
    grid = np.unique(np.concatenate([xs for xs, _ in curves]))
    # A finished run keeps its last error while a slower seed goes on, or the mean would rise.
    after = None if x == "seconds" and group.finished else np.nan
    logs = np.array(
        [np.interp(grid, xs, np.log(ys.clip(min=1e-16)), np.nan, after) for xs, ys in curves]
    )
    mean, low, high = (np.exp(reduce(logs, 0)) for reduce in (np.nanmean, np.nanmin, np.nanmax))
    return Spread(grid, mean, low, high, np.isfinite(logs).all(0))


def draw_curves(axes: Axes, groups: list[Group], x: str, y: str) -> dict[int, Line2D]:
    """Draw each group's error in percent, and return the lines by the group's index."""
    lines = {}
    styles, labels = line_styles(groups), group_labels(groups)
    for index, (group, style, label) in enumerate(zip(groups, styles, labels, strict=True)):
        if (spread := over_seeds(group, x, y)) is None:
            continue
        # Each line's markers start at another place, so that close lines do not hide each other's.
        stride = math.ceil(len(spread.x) / _MARKERS_PER_LINE)
        marked = np.arange(len(spread.x)) % stride == index % stride
        mean, complete = 100 * spread.mean, spread.complete
        (lines[index],) = axes.plot(
            spread.x, np.where(complete, mean, np.nan), markevery=marked, label=label, **style
        )
        if not complete.all():
            # The faint part includes the ends of the complete part, so that the two join.
            faint = np.convolve(~complete, np.ones(3))[1:-1] > 0
            axes.plot(spread.x, np.where(faint, mean, np.nan), markevery=marked, alpha=0.4, **style)
        low, high = 100 * spread.low, 100 * spread.high
        axes.fill_between(spread.x, low, high, color=style["color"], alpha=0.15, linewidth=0)
    axes.set_yscale("log")
    axes.grid(alpha=0.3, linewidth=0.5)
    return lines


def curves_figure(groups: list[Group], metric: str) -> Figure | None:
    """Return four panels of the metric above a legend, or None if no run recorded the metric."""
    # The layout is fixed by hand: a layout engine would draw the figure again for each format.
    figure = Figure(figsize=(WIDTH, _HEIGHT))
    panels = figure.subplots(2, 2, sharex="row", sharey=True)
    lines: dict[int, Line2D] = {}
    for row, (clock, clock_name) in zip(panels, _CLOCKS.items(), strict=True):
        for axes, (split, split_name) in zip(row, _SPLITS.items(), strict=True):
            lines |= draw_curves(axes, groups, clock, f"{split}/{metric}")
            axes.set_title(split_name, fontsize=FONT_SIZE + 1, y=1)
            axes.set_xlabel(clock_name, fontsize=FONT_SIZE)
            axes.xaxis.set_major_locator(MaxNLocator(5, integer=clock == "step"))
            axes.tick_params(labelsize=FONT_SIZE)
        row[0].set_ylabel(METRICS[metric], fontsize=FONT_SIZE)
    if not lines:
        return None
    _set_log_ticks(panels[0, 0].yaxis, *panels[0, 0].get_ylim())

    legend = add_legend(figure, [lines[index] for index in sorted(lines)], WIDTH - 0.3)
    legend_height = legend.get_window_extent().height / figure.dpi
    # The figure grows by the legend's height, so the panels always have the same size.
    height = _HEIGHT + legend_height
    figure.set_figheight(height)
    bottom, top = (legend_height + 0.55) / height, 1 - 0.28 / height
    figure.subplots_adjust(0.1, bottom, 0.975, top, wspace=0.1, hspace=0.42)
    return figure


def _set_log_ticks(axis: Axis, low: float, high: float) -> None:
    """Put ticks with plain numbers on a logarithmic axis, more of them the less it spans."""
    decades = math.log10(high / low)
    if decades < 0.7:
        axis.set_major_locator(MaxNLocator(4))
    else:
        axis.set_major_locator(LogLocator(subs=(1, 2, 5) if decades < 2 else (1,)))
    axis.set_minor_locator(NullLocator())
    axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
