"""The picture of a result: its first sample's material and fields, and its curves."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from dcrm._grid.grid import Grid
from dcrm._report.plots import draw_field, panels
from dcrm._support.errors import InputError
from dcrm._support.result import Context, Result


def result_figure(
    result: Result, numbers: dict[str, Any], fields: dict[str, np.ndarray], grid: Grid
) -> Figure:
    context, strains = result._context, result._context.strains
    unit = context.placement.unit or ("" if context.sized else "cells")
    drawings: list[Callable[[Axes], None]] = [
        partial(draw_field, values=values, size=grid.size, title=title, unit=unit)
        for title, values in _maps(context, fields, grid).items()
    ]
    if strains is not None and strains.ndim > 1 and len(strains) > 1:
        drawings.append(partial(_draw_curve, strains, numbers["mean_stress"][0], result.axis))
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
    return {
        title: np.where(solid if values.shape == solid.shape else touched, values, np.nan)
        for title, values in maps.items()
    }


def _draw_curve(strains: np.ndarray, stresses: np.ndarray, axis: str | None, axes: Axes) -> None:
    """A line for each axis; or of a tensor's components, that which is strained most."""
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
