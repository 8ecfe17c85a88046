"""Pictures of one sample: its inputs, the prediction, the truth and the error."""

import math
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties
from mpl_toolkits.axes_grid1.anchored_artists import AnchoredSizeBar
from torch import Tensor

from dcrm._grid.energy.closed_forms import discretise
from dcrm._grid.problem import DERIVED, FREE, Problem
from dcrm._support.atomic import replacing
from dcrm.physics import Physics

_PANEL = 3.4
_GAP = 0.06
Extent = tuple[float, float, float, float]


def _slices(values: np.ndarray, size: Sequence[float]) -> list[tuple[np.ndarray, Extent]]:
    """A volume's middle slices are unfolded: x-y, with z-y to its right and x-z above."""
    lx, ly, *depth = size
    if not depth:
        return [(values, (0, lx, 0, ly))]
    (i, j, k), near, far = (n // 2 for n in values.shape), _GAP * depth[0], (1 + _GAP) * depth[0]
    return [
        (values[:, :, k], (0, lx, 0, ly)),
        (values[i].T, (lx + near, lx + far, 0, ly)),
        (values[:, j], (0, lx, ly + near, ly + far)),
    ]


def draw_field(
    axes: Axes,
    values: np.ndarray,
    size: Sequence[float],
    title: str,
    *,
    limits: tuple[float, float] | None = None,
    colours: str = "viridis",
    unit: str = "",
) -> None:
    """A plane with x across and y up, or three slices of a volume. NaN is left blank."""
    slices = _slices(values, size)
    shown = np.concatenate([plane[np.isfinite(plane)] for plane, _ in slices])
    low, high = limits or ((shown.min(), shown.max()) if shown.size else (0, 1))
    scale = Normalize(low, high)
    for plane, extent in slices:
        image = axes.imshow(plane.T, colours, scale, origin="lower", extent=extent)
    if values.ndim == 3:
        axes.set(xlim=(0, slices[1][1][1]), ylim=(0, slices[2][1][3]), frame_on=False)
        for axis, name, length in zip((axes.xaxis, axes.yaxis), "xy", size, strict=False):
            axis.set_ticks([length / 2, length + (0.5 + _GAP) * size[2]], [name, "z"])
        axes.tick_params(length=0)
    add_scale_bar(axes, size[0], unit)
    axes.set_title(title, fontsize=10, parse_math=False)
    axes.tick_params(labelsize=8)
    bar = axes.figure.colorbar(image, shrink=0.85)
    bar.ax.tick_params(labelsize=8)


def add_scale_bar(axes: Axes, width: float, unit: str) -> None:
    """A round length, of up to 0.4 of that width."""
    power = 10.0 ** math.floor(math.log10(0.4 * width))
    length = power * max(n for n in (1, 2, 5) if n == 1 or n * power <= 0.4 * width)
    label, font = f"{length:g} {unit}".strip(), FontProperties(size=7)
    bar = AnchoredSizeBar(axes.transData, length, label, "lower left", sep=2, fontproperties=font)
    bar.patch.set(alpha=0.75, linewidth=0)
    axes.add_artist(bar)


def sample_figure(
    physics: Physics, problem: Problem, u: Tensor, truth: Tensor | None, name: str = "prediction"
) -> Figure:
    """The first sample. A row of inputs, then a row for each component and each derived field."""
    problem, size = problem[:1], problem.grid.size

    def planes(label: str, values: Tensor) -> dict[str, np.ndarray]:
        inside = problem.cells > 0 if label in problem.by_cell else problem.active
        blank = np.where(inside[0, 0].numpy(), 0, np.nan)
        suffixes = [""] if values.shape[1] == 1 else [f"[{c}]" for c in range(values.shape[1])]
        return {
            label + s: plane.numpy() + blank for s, plane in zip(suffixes, values[0], strict=True)
        }

    def outputs(values: Tensor) -> dict[str, np.ndarray]:
        system = discretise(physics, problem)
        derived = system.measures(values[:1]) | system.further_outputs(values[:1])
        scalars = {k: v for k, v in derived.items() if v.ndim > 2 and v.shape[1] == 1}
        return {k: p for n, v in ({"u": values} | scalars).items() for k, p in planes(n, v).items()}

    hidden = ("boundary", "boundary_type", "mask", *DERIVED)
    given = [key for key in problem.fields if key not in hidden]
    inputs = {k: p for key in given for k, p in planes(key, problem.fields[key]).items()}
    inputs = {k: p for k, p in inputs.items() if np.nanmax(p) > np.nanmin(p)} or inputs
    data = problem.boundary.where(problem.fields["boundary_type"] != FREE, np.nan)
    edges = {k: p for k, p in planes("boundary", data).items() if np.nan_to_num(p).any()}
    inputs |= {k: _thickened(p) for k, p in edges.items()}
    predicted, expected = outputs(u), {} if truth is None else outputs(truth)

    deforms = "von_mises" in predicted and problem.grid.dim == 2
    shown = [3] * len(predicted) if expected else [len(predicted)]
    counts = [len(inputs), *shown[:-1], shown[-1] + deforms]
    height = _PANEL * np.clip(size[1] / size[0], 0.45, 1.2) * 0.8
    figure = Figure(figsize=(_PANEL * max(counts), height * len(counts)), layout="constrained")
    layout = figure.add_gridspec(len(counts), max(counts))
    slots = (figure.add_subplot(layout[r, c]) for r, n in enumerate(counts) for c in range(n))
    for label, plane in inputs.items():
        draw_field(next(slots), plane, size, label, colours="cividis")
    for label, plane in predicted.items():
        reference = expected.get(label, plane)
        limits = np.nanmin(reference), np.nanmax(reference)
        draw_field(next(slots), plane, size, f"{name}: {label}", limits=limits)
        if expected:
            draw_field(next(slots), reference, size, f"truth: {label}", limits=limits)
            draw_field(next(slots), abs(plane - reference), size, "absolute error", colours="magma")
    if deforms:
        _draw_deformed(next(slots), problem, u[0].numpy(), predicted["von_mises"])
    return figure


def _thickened(values: np.ndarray) -> np.ndarray:
    """Widen lines one node wide until they can be seen."""
    from scipy.ndimage import distance_transform_edt

    distance, nearest = distance_transform_edt(np.isnan(values), return_indices=True)
    return np.where(distance <= max(values.shape) / 30, values[tuple(nearest)], np.nan)


def _draw_deformed(axes: Axes, problem: Problem, u: np.ndarray, stress: np.ndarray) -> None:
    grid = problem.grid
    largest = np.hypot(*u).max()
    gain = float(f"{0.15 * max(grid.size) / largest:.1g}") if largest else 1.0
    x, y = np.stack(grid.coordinates()) + gain * u
    cells = problem.cells[0, 0, : grid.shape[0] - 1, : grid.shape[1] - 1].numpy()
    colour = (stress[1:, 1:] + stress[:-1, :-1]) / 2 + np.where(cells, 0, np.nan)
    axes.pcolormesh(x, y, colour, shading="flat")
    (lx, ly), outline = grid.size, np.array([0, 1, 1, 0, 0])
    axes.plot(lx * outline, ly * np.roll(outline, 1), "--", color="grey", linewidth=0.8)
    axes.set_aspect("equal")
    axes.set_title(f"deformed body (displacement x {gain:g})", fontsize=10)
    axes.tick_params(labelsize=8)


def panels(count: int) -> tuple[Figure, list[Axes]]:
    figure = Figure(figsize=(_PANEL * count, 0.8 * _PANEL), layout="constrained")
    return figure, list(figure.subplots(1, count, squeeze=False)[0])


def row_figure(fields: dict[str, np.ndarray], size: Sequence[float], unit: str = "") -> Figure:
    figure, row = panels(len(fields))
    for axes, (title, values) in zip(row, fields.items(), strict=True):
        draw_field(axes, values, size, title, unit=unit)
    return figure


def save_figure(figure: Figure, path: Path, dpi: int = 110) -> None:
    """Write the figure atomically, in the format that the path's suffix names."""
    # Fonts are embedded as TrueType, since many journals refuse Matplotlib's default of Type 3.
    with replacing(path) as scratch, rc_context({"pdf.fonttype": 42}):
        figure.savefig(scratch, dpi=dpi)
