"""Pictures of one sample: its inputs, the prediction, the truth and the error."""

from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from torch import Tensor

from dcrm._core.atomic import replacing
from dcrm._core.problem import FREE, Problem
from dcrm.physics import Physics

_PANEL = 3.4


def draw_field(
    axes: Axes,
    values: np.ndarray,
    size: tuple[float, float],
    title: str,
    *,
    limits: tuple[float, float] | None = None,
    colours: str = "viridis",
) -> None:
    """An (nx, ny) array with x across and y up. NaN is left blank."""
    low, high = limits or (None, None)
    extent = (0, size[0], 0, size[1])
    image = axes.imshow(values.T, colours, origin="lower", extent=extent, vmin=low, vmax=high)
    axes.set_title(title, fontsize=10, parse_math=False)
    axes.tick_params(labelsize=8)
    bar = axes.figure.colorbar(image, shrink=0.85)
    bar.ax.tick_params(labelsize=8)


def sample_figure(
    physics: Physics, problem: Problem, u: Tensor, truth: Tensor | None, name: str = "prediction"
) -> Figure:
    """The first sample. A row of inputs, then a row for each component and each derived field."""
    problem, size = problem[:1], problem.grid.size
    blank = np.where(problem.active[0, 0].numpy(), 0, np.nan)

    def planes(label: str, values: Tensor) -> dict[str, np.ndarray]:
        suffixes = [""] if values.shape[1] == 1 else [f"[{c}]" for c in range(values.shape[1])]
        return {
            label + s: plane.numpy() + blank for s, plane in zip(suffixes, values[0], strict=True)
        }

    def outputs(values: Tensor) -> dict[str, np.ndarray]:
        derived = physics._derived(values[:1], problem)
        scalars = {k: v for k, v in derived.items() if v.ndim == 4 and v.shape[1] == 1}
        return {k: p for n, v in ({"u": values} | scalars).items() for k, p in planes(n, v).items()}

    inputs = {k: p for key in physics.inputs for k, p in planes(key, problem.fields[key]).items()}
    inputs = {k: p for k, p in inputs.items() if np.nanmax(p) > np.nanmin(p)} or inputs
    data = problem.boundary.where(problem.fields["boundary_type"] != FREE, np.nan)
    edges = {k: p for k, p in planes("boundary", data).items() if np.nan_to_num(p).any()}
    inputs |= {k: _thickened(p) for k, p in edges.items()}
    predicted, expected = outputs(u), {} if truth is None else outputs(truth)

    deforms = "von_mises" in predicted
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


def save_figure(figure: Figure, path: Path) -> None:
    with replacing(path) as scratch:
        figure.savefig(scratch, dpi=110)
