"""The picture of a result: its first sample's material and fields, and its curves."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.collections import Collection, LineCollection, PolyCollection
from matplotlib.figure import Figure

from dcrm._grid.grid import Grid
from dcrm._grid.parts.outputs import PEAK_MEASURES
from dcrm._report.plots import add_scale_bar, draw_field, panels
from dcrm._support.errors import InputError
from dcrm._support.result import Context, Result


def result_figure(
    result: Result,
    numbers: dict[str, Any],
    fields: dict[str, np.ndarray],
    surface: dict[str, np.ndarray],
    grid: Grid,
) -> Figure:
    context, strains = result._context, result._context.strains
    unit = context.placement.unit or ("" if context.sized else "cells")
    drawings: list[Callable[[Axes], None]] = [
        partial(draw_field, values=values, size=grid.size, title=title, unit=unit)
        for title, values in _maps(context, fields, grid).items()
    ]
    if surface:
        drawings.append(partial(_draw_surface, surface, grid, unit))
    if strains is not None and strains.ndim > 1 and len(strains) > 1:
        drawings.append(partial(_draw_curve, strains, numbers, result.axis))
    if "subvolumes" in numbers:
        survey = {name: values[0] for name, values in numbers["subvolumes"].items()}
        drawings.append(partial(_draw_survey, survey))
    if not drawings:
        raise InputError("This result has no field to draw. Ask for one with field=True.")
    figure, row = panels(len(drawings))
    for draw, axes in zip(drawings, row, strict=True):
        draw(axes)
    return figure


def _maps(context: Context, fields: dict[str, np.ndarray], grid: Grid) -> dict[str, np.ndarray]:
    """By title. Of several loads it takes the first, and of strains or steps the last."""
    inputs = {name: np.asarray(each[0]) for name, each in context.inputs.items()}
    solid, which = inputs.get("mask", np.ones(grid.cells, bool)), [0] * len(context.loads)
    if context.strains is not None and context.strains.ndim > 1:
        which[-1] = -1
    named = ", ".join(names[k] for names, k in zip(context.loads, which, strict=True) if names[k])
    shown = [name for name in ("coefficient", "labels") if name in inputs][:1]
    maps: dict[str, np.ndarray] = {name: inputs[name] for name in shown}
    for name, values in fields.items():
        stepped = "trajectory" in fields and name != "solution"
        values = values[0, *which, *[-1] * stepped]
        title = f"{name} ({named})" if named else name
        if values.ndim == grid.dim and name != "trajectory":
            maps[title] = values
        elif name in ("solution", "stress" if "stress" in fields else "flux"):
            if name == "stress" and "von_mises" in fields:
                continue
            maps[f"|{title}|"] = np.linalg.norm(values, axis=0)
    maps = {title: values for title, values in maps.items() if not title.startswith("reaction")}
    touched = grid.around(torch.from_numpy(np.array(solid, np.uint8))).numpy() > 0
    touched &= inputs.get("distance", 0) <= 0
    return {
        title: np.where(solid if values.shape == solid.shape else touched, values, np.nan)
        for title, values in maps.items()
    }


def _draw_surface(surface: dict[str, np.ndarray], grid: Grid, unit: str, axes: Axes) -> None:
    """A plane's outline; or a solid, seen from the side on which its peak lies."""
    name = next(name for name in PEAK_MEASURES if name in surface)
    points = surface["points"]
    sizes, facets = (
        np.linalg.norm(surface[name].reshape(len(points), -1), axis=1),
        surface["facets"],
    )
    peak = sizes.argmax()
    drawn: Collection
    if grid.dim == 2:
        drawn = LineCollection([*points[facets]], linewidths=3, capstyle="round")
    else:
        towards = np.where(points[peak] >= points.mean(0), 1, -1) * [0.5, 0.45, 0.74]
        right = np.cross([0, 1, 0], towards)
        frame = np.array([right, np.cross(towards, right), towards])
        points = points @ (frame.T / np.linalg.norm(frame, axis=1))
        edges = points[facets[:, 1:]] - points[facets[:, :1]]
        facets = facets[np.cross(edges[:, 0], edges[:, 1])[:, 2] > 0]
        facets = facets[points[facets, 2].mean(1).argsort()]
        drawn = PolyCollection(
            points[facets, :2], edgecolors="face", linewidths=0.2, rasterized=True
        )
    drawn.set(array=sizes[facets].mean(1), clim=(sizes.min(), sizes.max()))
    axes.add_collection(drawn)
    axes.plot(*points[peak, :2], "r+")
    axes.set(aspect="equal")
    axes.set_axis_off()
    axes.set_title(f"surface {name}, to {sizes.max():.4g}", fontsize=10)
    add_scale_bar(axes, np.ptp(points[:, 0]), unit)
    axes.figure.colorbar(drawn, shrink=0.85).ax.tick_params(labelsize=8)


def _draw_curve(strains: np.ndarray, numbers: dict[str, Any], axis: str | None, axes: Axes) -> None:
    """A line for each axis; or of a tensor's components, that which is strained most."""
    stresses, yields = numbers["mean_stress"][0], np.ravel(numbers.get("yield_stress", [[]])[0])
    if np.isfinite(yields).any():
        axes.set_title(f"0.2% yield stress {', '.join(f'{y:.4g}' for y in yields)}", fontsize=10)
    if axis is None:
        most = np.abs(strains).max(0).argmax()
        axes.plot(strains[:, most], stresses[:, most], ".-")
    else:
        axes.plot(
            strains, stresses.reshape(len(axis), -1).T, ".-", label=[*axis] if axis[1:] else axis
        )
        axes.legend(fontsize=8)
    axes.set(xlabel="strain", ylabel="mean stress")
    axes.grid(alpha=0.3)


def _draw_survey(survey: dict[str, np.ndarray], axes: Axes) -> None:
    means, spreads = (
        v.diagonal(0, 1, 2) if v.ndim == 3 else v.reshape(len(v), -1)
        for v in (survey["mean"], survey["std"])
    )
    for mean, spread in zip(means.T, spreads.T, strict=True):
        axes.errorbar(survey["cells"].max(1), mean, np.nan_to_num(spread), fmt=".-", capsize=3)
    axes.set(xlabel="a part's longest side, in cells", ylabel="mean and standard deviation")
    axes.grid(alpha=0.3)
