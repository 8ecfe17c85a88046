"""Applying the reading options to a batch of arrays."""

import numpy as np

from dcrm._core.boundary import edge_types
from dcrm._core.errors import InputError
from dcrm._core.grid import sides
from dcrm._files.materials import apply_materials
from dcrm._files.options import Reading, option
from dcrm._intake.frame import Frame

Fields = dict[str, np.ndarray]


def convert(fields: Fields, frame: Frame, reading: Reading) -> Fields:
    """Every array is (N, components, *grid), with 1s where it is constant."""
    fields = dict(fields)
    if reading.transpose:
        order = 0, 1, *range(frame.dim + 1, 1, -1)
        fields = {name: values.transpose(order) for name, values in fields.items()}
    if reading.negate_source and "source" in fields:
        fields["source"] = -fields["source"].astype(float)
    if reading.materials:
        fields |= apply_materials(fields, reading)
    elif "coefficient" in fields:
        fields["coefficient"] = _phases(fields["coefficient"], reading)
    if reading.cell_centred:
        if "boundary_type" in fields and fields["boundary_type"].size > 1:
            raise InputError(
                f"With cell-centred values, state boundary types by {option('edges')}."
            )
        if "point_load" in fields:
            raise InputError(
                f"point_load lies on nodes. Name the inputs by cell with {option('cells')}."
            )
        for name in fields.keys() - frame.cells - {"mask"}:
            fields[name] = cells_to_nodes(name, fields[name], frame.periodic)
    if reading.edges:
        _, nodes = frame.extent({name: values.shape for name, values in fields.items()})
        fields["boundary_type"] = _edge_types(nodes, frame.periodic, reading)
    return fields


def _phases(coefficient: np.ndarray, reading: Reading) -> np.ndarray:
    if reading.phases is None:
        if coefficient.dtype == bool and not coefficient.all():
            raise InputError(
                "The coefficient is a map of two phases, and must be above zero. Give its values "
                f"where the map is 0 and where it is 1, with {option('phases', 'A0 A1')}."
            )
        return coefficient
    if not np.isin(coefficient, (0, 1)).all():
        raise InputError("phases was given, but the coefficient is not all 0 and 1. Leave it out.")
    return np.where(coefficient, reading.phases[1], reading.phases[0])


def cells_to_nodes(name: str, values: np.ndarray, periodic: tuple[bool, ...]) -> np.ndarray:
    """Average onto the cells' corners. Only the solution is extrapolated to the edge."""
    if max(values.shape[2:]) == 1:
        return values
    for axis, wraps in enumerate(periodic):
        cells = np.moveaxis(values, axis + 2, 0).astype(float)
        if wraps:
            nodes = (cells + np.roll(cells, 1, 0)) / 2
        else:
            nodes = np.concatenate([cells[:1], (cells[1:] + cells[:-1]) / 2, cells[-1:]])
            if name == "solution":
                nodes[[0, -1]] = 2 * nodes[[0, -1]] - nodes[[1, -2]]
        values = np.moveaxis(nodes, 0, axis + 2)
    return values


def _edge_types(shape: tuple[int, ...], periodic: tuple[bool, ...], reading: Reading) -> np.ndarray:
    """An edge that is not named is Dirichlet."""
    dim = len(shape)
    ends = [side for index, side in enumerate(sides(dim)) if not periodic[index // 2]]
    for side in reading.edges.keys() - set(ends):
        where = "lies on a periodic axis" if side in sides(dim) else "belongs to volumes"
        raise InputError(f"The {side} edge {where}, so it takes no type.")
    stated = {str(side): kind for side, kind in reading.edges.items()}
    return edge_types(shape, {side: stated.get(side, "dirichlet") for side in ends})[None, None]
