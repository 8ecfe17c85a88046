"""The predictions and errors of one case's groups, side by side on the same test sample."""

import zipfile
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import LogNorm, Normalize
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, MaxNLocator

from dcrm._report.collect import Group
from dcrm._report.figures import WIDTH
from dcrm._report.legends import FONT_SIZE, group_labels, wrap
from dcrm._report.plots import _slices

#: A search of hundreds of trials would otherwise make a picture too large to draw or to read.
MOST_GROUPS = 40
# Lengths are in inches.
_GAP = 0.1
_LINE = 1.25 * FONT_SIZE / 72
_COLOUR_BARS = 1.25
Box = tuple[float, float, float, float]


@dataclass
class Comparison:
    """One test sample, and the predictions for it by the index of their group."""

    truth: np.ndarray
    size: list[float]
    predictions: dict[int, np.ndarray]

    def is_sample(self, truth: np.ndarray, size: list[float]) -> bool:
        """Return whether this is the same true solution, up to single precision's rounding."""
        if truth.shape != self.truth.shape or not np.allclose(size, self.size):
            return False
        return np.allclose(truth, self.truth, rtol=0, atol=1e-5 * _largest(truth), equal_nan=True)


def comparisons(groups: list[Group]) -> list[Comparison]:
    """Return a few test samples that between them show each group once, the most shared first.

    A run stores its prediction for its first test sample, which depends on its seed and its case's
    settings. So runs are matched by the true solution that they stored with it. Of more
    than `MOST_GROUPS` groups, only the most accurate are shown.
    """
    found: list[Comparison] = []
    by_error = sorted(range(len(groups)), key=lambda index: _test_error(groups[index]))
    for index in sorted(by_error[:MOST_GROUPS]):
        for run in groups[index].finished:
            with (
                suppress(OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile),
                np.load(run.folder.sample) as file,
            ):
                truth, size, prediction = file["truth"], file["size"].tolist(), file["prediction"]
                match = next((other for other in found if other.is_sample(truth, size)), None)
                if match is None:
                    found.append(match := Comparison(truth, size, {}))
                match.predictions.setdefault(index, prediction)
    chosen = []
    while found := [other for other in found if other.predictions]:
        best = found.pop(int(np.argmax([len(other.predictions) for other in found])))
        chosen.append(best)
        for other in found:
            other.predictions = {
                k: field for k, field in other.predictions.items() if k not in best.predictions
            }
    return chosen


def fields_figure(groups: list[Group]) -> Figure | None:
    """Return a figure of each group's prediction above its error, or None if no run stored one.

    Each test sample starts a new row with its true solution, and with the colour scales that all
    predictions for that sample share.
    """
    if not (samples := comparisons(groups)):
        return None
    most = 1 + max(len(sample.predictions) for sample in samples)
    columns = min(most, 4 if most <= 8 else 5)
    pitch = (WIDTH - _GAP) / max(columns, 4)
    width = pitch - _GAP
    labels = [wrap(label, width) for label in group_labels(groups)]

    # Boxes are (left, top, width, height) in inches from the upper left corner. The figure's height
    # is known only at the end, and the axes are then moved into place.
    figure = Figure()
    boxes: dict[Axes, Box] = {}

    def add_axes(*box: float) -> Axes:
        axes = figure.add_axes((0, 0, 1, 1))
        boxes[axes] = box[0], box[1], box[2], box[3]
        return axes

    top = _GAP
    for sample in samples:
        errors = {k: abs(field - sample.truth) for k, field in sample.predictions.items()}
        solution_scale, error_scale = _scales(sample.truth, list(errors.values()))
        height = width * float(np.clip(sample.size[1] / sample.size[0], 0.3, 1.2))
        cells = [("True solution", sample.truth, None)]
        cells += [(labels[k], sample.predictions[k], errors[k]) for k in sample.predictions]
        for start in range(0, len(cells), columns):
            row = cells[start : start + columns]
            top += _GAP + _LINE * max(len(title.splitlines()) for title, _, _ in row)
            below = top + height + _GAP / 2
            for column, (title, field, error) in enumerate(row):
                left = _GAP + column * pitch
                axes = add_axes(left, top, width, height)
                _draw(axes, field, sample.size, solution_scale)
                axes.set_title(title, fontsize=FONT_SIZE, y=1, pad=4, parse_math=False)
                if error is not None:
                    floored = error.clip(min=error_scale.norm.vmin)
                    _draw(add_axes(left, below, width, height), floored, sample.size, error_scale)
                    continue
                bars = {"Solution": solution_scale, "Absolute error": error_scale}
                for k, (name, scale) in enumerate(bars.items()):
                    bar_top = below + 0.25 + k * _COLOUR_BARS / 2
                    _draw_bar(add_axes(left + _GAP, bar_top, width - 2 * _GAP, 0.1), name, scale)
            top = below + (max(height, _COLOUR_BARS) if start == 0 else height) + _GAP

    total_width = _GAP + columns * pitch
    figure.set_size_inches(total_width, top)
    for axes, (x, y, dx, dy) in boxes.items():
        axes.set_position((x / total_width, 1 - (y + dy) / top, dx / total_width, dy / top))
    return figure


def _test_error(group: Group) -> float:
    errors = [run.metrics.get("test/rel_l2") for run in group.finished]
    return min((error for error in errors if error is not None), default=np.inf)


def _largest(values: np.ndarray) -> float:
    return float(abs(values[np.isfinite(values)]).max(initial=0))


def _scales(truth: np.ndarray, errors: list[np.ndarray]) -> tuple[ScalarMappable, ScalarMappable]:
    """Return the colour scales of the solution and of the errors.

    The errors' scale is logarithmic, and reaches well below the most accurate prediction's largest
    error, so that every prediction's error shows some structure.
    """
    peaks = [peak for error in errors if (peak := _largest(error)) > 0] or [1.0]
    return (
        ScalarMappable(Normalize(np.nanmin(truth), np.nanmax(truth)), "viridis"),
        ScalarMappable(LogNorm(min(peaks) / 100, max(peaks)), "magma"),
    )


def _draw(axes: Axes, values: np.ndarray, size: list[float], scale: ScalarMappable) -> None:
    slices = _slices(values, size)
    for plane, extent in slices:
        # Without interpolation, SVG and PDF files hold the grid's own pixels and stay small.
        colours = scale.to_rgba(np.ma.masked_invalid(plane.T), bytes=True)
        axes.imshow(colours, origin="lower", extent=extent, interpolation="none")
    _, right, _, upper = np.max([extent for _, extent in slices], axis=0)
    axes.set(xlim=(0, right), ylim=(0, upper))
    axes.set_axis_off()


def _draw_bar(axes: Axes, name: str, scale: ScalarMappable) -> None:
    axes.figure.colorbar(scale, cax=axes, orientation="horizontal")
    axes.set_title(name, fontsize=FONT_SIZE, y=1, pad=3)
    axes.tick_params(labelsize=FONT_SIZE - 1)
    axes.minorticks_off()
    if isinstance(scale.norm, LogNorm):
        axes.xaxis.set_major_locator(LogLocator(numticks=4))
    else:
        axes.xaxis.set_major_locator(MaxNLocator(3))
