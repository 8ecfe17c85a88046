"""Where two materials meet: the jumps in the fields that a law's stress or flux depends on.

Stress and strain jump at such an interface, so no fit or average may reach across it. A field
that varies smoothly, as in a graded material, makes no interface.
"""

from collections.abc import Sequence
from functools import lru_cache, reduce
from typing import NamedTuple

import numpy as np
import torch

from dcrm._compiler.forms import fields_in
from dcrm._compiler.laws import Law
from dcrm._grid.grid import Grid
from dcrm._grid.problem import Problem, compact

# A step between neighbours is a jump if it differs from the median of the steps beside it by more
# than this multiple of that median. The steps of a resolved field differ by far less.
_ABRUPT = 1.5
# A jump under this share of the field changes the stress too little to matter.
_NEGLIGIBLE = 1e-3
# A modulus that changes by this factor in one step is not resolved, whatever its neighbours do.
_UNRESOLVED = 1.5


class MaterialField(NamedTuple):
    """A field that the stress or flux depends on, and that varies from place to place."""

    #: (samples or 1, components, *cells or *nodes)
    values: np.ndarray
    by_cell: bool
    positive: bool


class Interfaces(NamedTuple):
    """The material interfaces of one sample. Each array has a value for each cell."""

    #: For each axis: whether the cell's high face lies between two materials.
    faces: list[np.ndarray]
    #: Whether a nodal field jumps inside the cell, which then holds a blend of two materials.
    blended: np.ndarray

    def mixed_nodes(self, grid: Grid) -> np.ndarray:
        """Return which nodes touch more than one material."""
        mixed = grid.around(torch.from_numpy(self.blended).to(torch.uint8))
        for axis, faces in enumerate(self.faces):
            on_plane = grid.to_end(torch.from_numpy(faces).to(torch.uint8), axis, 1)
            mixed += grid.around(on_plane, grid.others(axis))
        return mixed.numpy() > 0


@lru_cache(maxsize=32)
def _material_names(law: Law) -> list[str]:
    names = {*law.fields} - {"source"} if law.obstacle else fields_in(tuple(law.slopes[:, 1:].flat))
    return sorted(names & law.fields.keys() - law.history.keys())


def material_fields(law: Law, problem: Problem) -> list[MaterialField]:
    """Return the fields that could make an interface. Their values are not copied."""
    declared = law.physics._pointwise_fields(law.dim)
    return [
        MaterialField(
            values.detach().cpu().numpy(), name in problem.by_cell, declared[name].positive
        )
        for name in _material_names(law)
        if compact(values := problem.fields[name])[0, 0].numel() > 1
    ]


def interfaces_of(
    fields: Sequence[MaterialField], grid: Grid, mask: np.ndarray, sample: int = 0
) -> Interfaces | None:
    """Return the interfaces between the cells in `mask`, or None if there is one material."""
    components = [
        (values, field)
        for field in fields
        for values in field.values[sample % len(field.values)]
        if values.min() < values.max()
    ]
    if not components:
        return None
    faces = [np.zeros(grid.cells, bool) for _ in range(grid.dim)]
    blended = np.zeros(grid.cells, bool)
    active = grid.around(torch.from_numpy(mask.astype(np.uint8))).numpy() > 0
    for values, field in components:
        for axis, wraps in enumerate(grid.periodic):
            jumps = _jumps(values, mask if field.by_cell else active, axis, wraps, field.positive)
            if field.by_cell:
                faces[axis] |= jumps
            else:
                edges = grid.ends(torch.from_numpy(jumps), axis)[0]
                blended |= reduce(torch.logical_or, grid.corners(edges, grid.others(axis))).numpy()
    blended &= mask
    return Interfaces(faces, blended) if blended.any() or any(map(np.any, faces)) else None


def _jumps(
    values: np.ndarray, used: np.ndarray, axis: int, wraps: bool, positive: bool
) -> np.ndarray:
    """Return whether each value jumps to the next along an axis. Only `used` values count."""
    following = np.roll(values, -1, axis)
    joined = used & np.roll(used, -1, axis)
    joined.swapaxes(0, axis)[-1] &= wraps
    changes = np.nonzero(joined & (following != values))
    low, high = values[changes].astype(float), following[changes].astype(float)

    def steps_at(shift: int) -> np.ndarray:
        along = changes[axis] + shift
        places = (*changes[:axis], along % values.shape[axis], *changes[axis + 1 :])
        exists = joined[places] & (wraps | (along == places[axis]))
        return np.where(exists, following[places].astype(float) - values[places], 0.0)

    steps = np.array([steps_at(shift) for shift in range(-2, 3)])
    spread = float(values.max(where=used, initial=-np.inf) - values.min(where=used, initial=np.inf))
    size = np.maximum(abs(low), abs(high))
    least = np.maximum(_NEGLIGIBLE * np.minimum(size, spread), np.finfo(np.float32).eps * size)
    found = positive & (size > _UNRESOLVED * np.minimum(low, high))
    # Three steps find layers that alternate, and five find a jump that is spread over two steps.
    for trend in (np.median(steps[1:4], 0), np.median(steps, 0)):
        found |= abs(steps[2] - trend) > _ABRUPT * abs(trend) + least
    jumps = np.zeros(values.shape, bool)
    jumps[changes] = found
    return jumps
