"""A study as one page, which holds the networks and slices of the modes."""

import base64
import math
from pathlib import Path
from typing import Any

import jinja2
import numpy as np
from matplotlib import colormaps

from dcrm._modes.model import ReducedModel
from dcrm._modes.regression import Perceptron

# The slices of the modes are thinned to so many numbers of 16 bits, or 8 MB as text.
_MOST_NUMBERS = 3_000_000
_STOPS = 200


def page(model: ReducedModel, title: str, caveat: str, rows: list[dict[str, Any]]) -> str:
    space = model.space
    levels = np.outer(np.linspace(0, 1, _STOPS + 1), np.ones(len(space.names)))
    stops = space.at(levels).clip(*space.ranges.T)
    data = {
        "parameters": [
            {"name": name, "stops": column.tolist()}
            for name, column in zip(space.names, stops.T, strict=True)
        ],
        "scaling": model.scaling.tolist(),
        "head": _network(model.head),
        "coefficients": _network(model.coefficients),
        "rows": [
            row
            | {"totals": [*row["sobol_total"].values()], "firsts": [*row["sobol_first"].values()]}
            for row in rows
        ],
        "slices": _slices(model),
        "colours": colormaps["viridis"](np.arange(256), bytes=True).ravel().tolist(),
    }
    here = Path(__file__)
    template = jinja2.Template(here.with_name("study.html").read_text("utf-8"), autoescape=True)
    script = here.with_name("study.js").read_text("utf-8")
    tests = len(model.misses)
    return template.render(
        title=title, caveat=caveat, record=model.record, tests=tests, data=data, script=script
    )


def _packed(values: Any, dtype: str) -> str:
    return base64.b64encode(np.asarray(values).astype(dtype).tobytes()).decode()


def _network(network: Perceptron) -> dict[str, Any]:
    layers = [[_packed(each, "<f4") for each in layer.parameters()] for layer in network.layers]
    gate = [_packed(each, "<f4") for each in network.gate.parameters()]
    return {
        "layers": [gate, *layers],
        "affine": network.affine.tolist(),
        "scale": network.scale.tolist(),
    }


def _slices(model: ReducedModel) -> list[dict[str, Any]]:
    """A plane, or the three through a volume's middle."""
    shape, size = model.grid.shape, model.grid.size
    planes = [(0, 1)] if len(shape) == 2 else [(0, 1), (0, 2), (1, 2)]
    origin, rows = (
        model.origin.view(-1, *shape).numpy(),
        model.rows.unflatten(1, (-1, *shape)).numpy(),
    )
    depth, step = (len(rows) + 4) * len(origin), 1
    while depth * sum(math.prod(-(-shape[a] // step) for a in p) for p in planes) > _MOST_NUMBERS:
        step += 1
    slices = []
    for plane in planes:
        kept = [
            np.linspace(0, n - 1, -(-n // step)).round().astype(int) if a in plane else [n // 2]
            for a, n in enumerate(shape)
        ]
        index: Any = (..., *np.ix_(*kept))
        modes = rows[index].reshape(len(rows), -1)
        units = abs(modes).max(1).astype(float) / 32767 + 1e-300
        across = "".join(
            f", at the middle of {name}"
            for a, name in enumerate("xyz"[: len(shape)])
            if a not in plane
        )
        slices.append(
            {
                "name": f"{'xyz'[plane[0]]} across, {'xyz'[plane[1]]} up{across}",
                "shape": [len(kept[a]) for a in plane],
                "aspect": size[plane[0]] / size[plane[1]],
                "origin": _packed(
                    np.where(model.solid.numpy()[index], origin[index], np.nan), "<f8"
                ),
                "units": units.tolist(),
                "modes": _packed((modes / units[:, None]).round(), "<i2"),
            }
        )
    return slices
