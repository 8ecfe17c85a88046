"""What the commands print of a sample."""

from argparse import Namespace
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from dcrm._api.effective.material import load_names
from dcrm._api.results import Result
from dcrm._grid.grid import AXES, by
from dcrm._grid.intake.footprint import property_name
from dcrm._grid.parts.acting import name_of
from dcrm._grid.parts.outputs import PEAK_MEASURES
from dcrm._grid.parts.selecting import place
from dcrm._support.errors import printable
from dcrm.physics import Physics

_LABELS = {
    "lower": "lower bound",
    "upper": "upper bound",
    "tortuosity": "tortuosity",
    "expansion": "expansion",
    "young_moduli": "Young's moduli",
    "shear_moduli": "shear moduli",
    "failure_load": "failure load (Pistoia)",
    "yield_stress": "0.2% yield stress",
    "percolating": "share that percolates",
}
_LISTED = 12


def summary(result: Result, sample: int, physics: Physics, options: Namespace) -> str:
    values, dim = _of_sample(result, sample), len(result.grid)
    name, axes = property_name(physics, dim), result.axis or ""
    named = " (the slices' axis)" if options.axis == ["slices"] else ""
    kind = f"{options.apparent} conditions" if options.apparent else "periodic"
    where = (
        f" along {', '.join(axes)}{named}"
        if axes
        else f", {kind} ({', '.join(load_names(physics, dim))})"
    )
    lines = [f"Effective {name} of {by(result.grid)} cells{where}:"]
    if "effective" in values and not axes:
        lines += ["  " + _numbers(row) for row in values["effective"]]
    elif "effective" in values:
        lines[0] += "".join(f" {value:.6g}" for value in np.ravel(values["effective"]))
    rows = [*_under_strain(values, vars(options).get("strain", ()), axes)]
    for key in filter(values.__contains__, _LABELS):
        whose = " (continuum)" if options.bracket and key in ("lower", "upper") else ""
        rows.append((_LABELS[key] + whose, _numbers(values[key])))
    if "poisson_ratios" in values:
        pairs = [(i, j) for i in range(dim) for j in range(dim) if i != j]
        ratios = (f"{AXES[i]}{AXES[j]} {values['poisson_ratios'][i, j]:.4g}" for i, j in pairs)
        rows.append(("Poisson's ratios", ", ".join(ratios)))
    pores = "void" if name == "stiffness" else "conducting"
    rows.append(
        (
            "porosity",
            f"{values['porosity']:.6g}" + f" (the {pores} cells)" * bool(values["porosity"]),
        )
    )
    if 0 < len(fractions := values.get("fractions", {})) <= _LISTED:
        shares = (f"{printable(str(key))}: {share:.6g}" for key, share in fractions.items())
        rows.append(("fractions", ", ".join(shares)))
    unit = result._context.placement.unit
    rows.append(("spacing", f"{by(result.spacing)} {unit}".strip()))
    lines += [f"{label + ':':<24} {text}" for label, text in rows]
    return "\n".join([*lines, *_on_bounds(values, options), *_survey(values.get("subvolumes"))])


def _of_sample(values: dict[Any, Any], sample: int) -> dict[Any, Any]:
    return {
        name: _of_sample(each, sample) if isinstance(each, dict) else each[sample]
        for name, each in values.items()
    }


def _under_strain(
    values: dict[str, Any], strains: list[list[float]], axes: str
) -> Iterator[tuple[str, str]]:
    for k, strain in enumerate(strains):
        at = (slice(None), k) if axes[1:] else k
        text = " ".join(f"{number:g}" for number in strain)
        yield "mean stress", f"{_numbers(values['mean_stress'][at])}  at the strain {text}"
        if "force" in values:
            yield "force", _numbers(values["force"][at])
        for name in (name for name in values if name.startswith("mean_") and name != "mean_stress"):
            yield printable(name.replace("_", " ")), _numbers(values[name][at])
        for level in (50, 95, 99) if "von_mises_percentiles" in values else ():
            yield f"von Mises, {level}% below", _numbers(values["von_mises_percentiles"][level][at])


def _on_bounds(values: dict[str, Any], options: Namespace) -> list[str]:
    if "upper" not in values or options.bracket:
        return []
    if "lower" not in values:
        return ["There is no lower bound, and the tolerance leaves out the grid's error."]
    advice = " --bracket includes it." if "tortuosity" in values else ""
    return [f"The bounds are on this grid's value, and leave out the grid's error.{advice}"]


def _survey(survey: dict[str, Any] | None) -> list[str]:
    """Of a tensor, the diagonal."""
    if survey is None:
        return []
    lines = ["The parts' mean, and their standard deviation as a share of that:"]
    for cells, count, *pair in zip(
        *(survey[k] for k in ("cells", "count", "mean", "std")), strict=True
    ):
        means, spreads = (v.diagonal() if v.ndim == 2 else np.ravel(v) for v in pair)
        figures = (
            f"{mean:.5g}" + (f" ({spread / mean:.1%})" if mean and count > 1 else "")
            for mean, spread in zip(means, spreads, strict=True)
        )
        label = f"{count:,} of {by(cells.tolist())}:"
        lines.append(f"  {label:<23}{'  '.join(f'{text:<16}' for text in figures)}".rstrip())
    return lines


def _numbers(values: np.ndarray) -> str:
    return " ".join(f"{value:<12.7g}" for value in np.ravel(values)).rstrip()


def of_part(result: Result, conditions: Sequence[Any]) -> str:
    """What `solve` and `predict` print of a part's first sample."""
    last = result.get("resultants", [[]])[-1 if "stalled" in result else slice(None)]
    lines = [
        f"{name_of(k, condition)}: an area of {result.areas[k]:.6g}, and a resultant of "
        + " ".join(f"{value:.6g}" for value in np.ravel(last[k]))
        for k, condition in enumerate(conditions)
    ]
    if np.ndim(result.get("volume", ())) == 0:
        lines.insert(0, f"The part's volume is {result.volume:.6g}.")
    key = next(key for key in PEAK_MEASURES if f"surface_{key}" in result)
    name, values = key.replace("von_mises", "von Mises stress"), result[f"surface_{key}"]
    sizes = np.linalg.norm(np.reshape(values, (len(result.surface_points), -1)), axis=1)
    where = place(result.surface_points[sizes.argmax()])
    return "\n".join([*lines, f"The surface's highest {name} is {sizes.max():.6g}, at {where}."])
