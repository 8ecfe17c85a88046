"""Applying the reading options to a batch of arrays."""

import re
from functools import reduce
from typing import Any, Literal

import numpy as np
import torch

from dcrm._files.options import Reading, option
from dcrm._files.plan import Plan
from dcrm._grid.boundary import edge_types
from dcrm._grid.grid import sides
from dcrm._grid.intake.materials import OPTION, Materials, listing
from dcrm._support.errors import InputError
from dcrm.physics._base import BOUNDS

Fields = dict[str, np.ndarray]
#: An image's labels must be mapped by materials; or are if there are any; or are kept as they are.
Labels = Literal["mapped", "optional", "kept"]


# Values that stand for "no data" by custom, in formats that cannot say so; and any past `_HUGE`.
_SENTINELS = re.compile(r"-9{3,}(\.9+|\.25)?|9{4,}(\.9+)?|-3276[78]|-?10{20}")
_HUGE = 1e30


def convert(fields: Fields, plan: Plan, reading: Reading, labels: Labels) -> Fields:
    """Every array is (N, components, *grid), with 1s where it is constant."""
    fields, frame = dict(fields), plan.frame
    images = [name for name, (stored, _) in plan.fields.items() if stored.image]
    if reading.transpose:
        order = 0, 1, *range(frame.dim + 1, 1, -1)
        fields = {name: values.transpose(order) for name, values in fields.items()}
    if plan.crop:
        fields = {name: plan.crop(values) for name, values in fields.items()}
    if reading.materials and reading.phases is not None:
        raise InputError(
            "materials and phases both map the coefficient's values. Give one of them."
        )
    if reading.materials and "coefficient" not in fields and len(images) == 1:
        fields[images[0]] = Materials(reading.materials)(fields[images[0]])["coefficient"]
    elif "mask" in images and len(np.unique(fields["mask"][fields["mask"] != 0])) <= 1:
        fields["mask"] = fields["mask"] != 0  # such as 0 and 255
    if reading.no_data is None:
        # Whatever `materials` maps, now or later, holds labels rather than values.
        mapped = images if labels != "mapped" else []
        if reading.materials:
            mapped = [*images, "coefficient"]
        for name in fields.keys() - {*mapped, *BOUNDS}:
            _refuse_sentinels(name, fields[name])
    fields |= _masked_gaps(fields, plan, reading)
    if reading.negate_source and "source" in fields:
        fields["source"] = -fields["source"].astype(float)
    if reading.materials and "coefficient" in fields:
        fields |= {} if labels == "kept" else Materials(reading.materials)(fields["coefficient"])
    elif "coefficient" in fields and (labels == "mapped" or reading.phases is not None):
        # An image's whole numbers name phases, and are no conductivities.
        whole = "coefficient" in images and fields["coefficient"].dtype.kind != "f"
        if whole and reading.phases is None:
            raise InputError(
                f"It holds {listing(fields['coefficient'])}. Say what each stands for with "
                f"{OPTION}, as VALUE=PROPERTY,LOW-HIGH=PROPERTY; a property of 0 is void."
            )
        fields["coefficient"] = _phases(fields["coefficient"], reading)
    elif reading.materials and len(images) != 1:
        raise InputError("materials maps the coefficient's values. Give that field.")
    for name in plan.centred:
        if name in ("boundary_type", "point_load") and fields[name].size > 1:
            raise InputError(
                f"{name} lies on nodes, so it cannot be cell-centred. State boundary types by "
                f"{option('edges')}, or name the inputs by cell with --cells."
            )
        fields[name] = cells_to_nodes(name, fields[name], frame.periodic)
    if reading.edges:
        fields["boundary_type"] = _edge_types(plan.grid.shape, frame.periodic, reading)
    return fields


def _refuse_sentinels(name: str, values: np.ndarray) -> None:
    """Refuse a field whose extreme is a customary mark for no data, far from its other values."""
    if values.dtype.kind not in "iuf" or values.size < 2:
        return
    for extreme in (np.fmin.reduce(values, None), np.fmax.reduce(values, None)):
        size = abs(float(extreme))
        if (
            _SENTINELS.fullmatch(np.format_float_positional(extreme + 0.0, trim="-"))
            or _HUGE <= size < np.inf
        ):
            others = values[(values != extreme) & ~np.isnan(values)].astype(float)
            if others.size and abs(others - float(extreme)).min() > size / 2:
                raise InputError(
                    f"{name} holds {extreme:g}, which often stands for no data. To leave those "
                    f"cells out, give --no-data={float(extreme)!r} (in training, "
                    "case.read.no_data). If it is a true value, give --no-data=none."
                )


def _masked_gaps(fields: Fields, plan: Plan, reading: Reading) -> Fields:
    """Where an input is missing, as NaN, its cells are left out of the domain."""
    changed: Fields = {}
    masks: list[tuple[Any, bool]] = []
    for name, (stored, _) in plan.fields.items():
        values = fields[name]
        if isinstance(reading.no_data, float) and name not in ("boundary_type", "mask"):
            changed[name] = values = np.where(values == reading.no_data, np.nan, values)
        if not (stored.gaps or name in changed) or not (missing := np.isnan(values)).any():
            continue
        if name in ("mask", "boundary_type", "point_load"):
            changed[name] = np.nan_to_num(values, nan=0.0, posinf=np.inf, neginf=-np.inf)
        elif name not in ("boundary", "solution"):
            masks.append((~missing.any(1, keepdims=True), name in plan.frame.cells | plan.centred))
    if masks:
        given = changed.get("mask", fields.get("mask"))
        masks += [] if given is None else [(given, given.shape[2:] == plan.grid.cells)]
        cells = (
            m if by_cell else plan.grid.centres(torch.tensor(m * 1.0)).numpy() == 1
            for m, by_cell in masks
        )
        changed["mask"] = reduce(np.multiply, cells)
    return changed


def _phases(coefficient: np.ndarray, reading: Reading) -> np.ndarray:
    if reading.phases is None:
        if coefficient.dtype == bool and not coefficient.all():
            raise InputError(
                "The coefficient is a map of two phases, and must be above zero. Give its values "
                f"where the map is 0 and where it is 1, with {option('phases', 'A0 A1')}."
            )
        return coefficient
    if not any(np.isin(coefficient, (0, top)).all() for top in (1, 255, 65535)):
        raise InputError(
            "phases was given, but the coefficient is not all 0 and 1, or 0 and 255. Map its "
            f"values with {option('materials')}."
        )
    return np.where(coefficient, reading.phases[1], reading.phases[0])


def cells_to_nodes(name: str, values: np.ndarray, periodic: tuple[bool, ...]) -> np.ndarray:
    """Average onto the cells' corners. Only the solution is extrapolated to the edge."""
    if max(values.shape[2:]) == 1:
        return values
    for axis, wraps in enumerate(periodic):
        cells = np.moveaxis(values, axis + 2, 0).astype(float)
        if wraps:
            nodes = _mean(cells, np.roll(cells, 1, 0))
        else:
            nodes = np.concatenate([cells[:1], _mean(cells[1:], cells[:-1]), cells[-1:]])
            if name == "solution":
                nodes[[0, -1]] = 2 * nodes[[0, -1]] - nodes[[1, -2]]
        values = np.moveaxis(nodes, 0, axis + 2)
    return values


def _mean(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    """Beside a missing value, the other counts alone."""
    return (np.fmin(one, other) + np.fmax(one, other)) / 2


def _edge_types(shape: tuple[int, ...], periodic: tuple[bool, ...], reading: Reading) -> np.ndarray:
    """An edge that is not named is Dirichlet."""
    dim = len(shape)
    ends = [side for index, side in enumerate(sides(dim)) if not periodic[index // 2]]
    for side in reading.edges.keys() - set(ends):
        where = "lies on a periodic axis" if side in sides(dim) else "belongs to volumes"
        raise InputError(f"The {side} edge {where}, so it takes no type.")
    stated = {str(side): kind for side, kind in reading.edges.items()}
    return edge_types(shape, {side: stated.get(side, "dirichlet") for side in ends})[None, None]
