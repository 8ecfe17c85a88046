"""Nodal outputs at the nodes that only slivers of cut cells touch.

Such a node lies outside the part, and so do the centres of its cells, where a cell's stress is
taken. Next to nothing holds it, so that stress is noise. It takes its neighbours' values instead.
"""

from itertools import product

import numpy as np
import torch
from torch import Tensor

from dcrm._compiler.laws import Law
from dcrm._grid.grid import Grid
from dcrm._grid.parts.interfaces import interfaces_of, material_fields
from dcrm._grid.problem import SHARES, Problem

# A node keeps its own value if its cells are on average half full, as any inner node's are. It
# keeps less and less of it down to a quarter, so that the result is continuous in the shape.
_SLIVER, _SOUND = 0.25, 0.5
# A neighbour counts this much less for each further axis along which it is displaced.
_FALLOFF = 0.1


def mend_slivers(law: Law, problem: Problem, values: Tensor) -> Tensor:
    """Return (samples, components, *nodes) with those nodes mended. It may be changed in place."""
    if SHARES not in problem.fields:
        return values
    grid, materials = problem.grid, material_fields(law, problem)
    fullness = problem.cover.div(problem.touching.clamp(min=1)).mul(problem.active)
    trusts = ((fullness - _SLIVER) / (_SOUND - _SLIVER)).clamp(0, 1).flatten(1)
    offsets = np.array([step for step in product((-1, 0, 1), repeat=grid.dim) if any(step)])
    closeness = _FALLOFF ** abs(offsets).sum(1)
    masks, active = problem.mask.cpu().numpy(), problem.active.flatten(1)
    values = values.contiguous()
    for sample in range(len(values)):
        flat = values[sample].flatten(1)
        trust = trusts[sample % len(trusts)]
        weak = ((trust < 1) & active[sample % len(active)]).nonzero()[:, 0]
        neighbours, usable = _neighbours(weak.cpu().numpy(), offsets, grid)
        rows, columns = np.nonzero(usable & (trust > 0).cpu().numpy()[neighbours])
        sources, weights = neighbours[rows, columns], closeness[columns]
        if found := interfaces_of(materials, grid, masks[sample % len(masks), 0], sample):
            weights = weights * np.where(found.mixed_nodes(grid).take(sources), 1e-6, 1)
        rows, sources = (torch.from_numpy(each).to(weak.device) for each in (rows, sources))
        shares = trust[sources] * trust.new_tensor(weights)
        totals = trust.new_zeros(len(weak)).index_add(0, rows, shares)
        lent = ((1 - trust[weak]) * (totals > 0)).to(flat.dtype)
        shares = (shares / totals[rows]).to(flat.dtype) * lent[rows]
        mended = (flat[:, weak] * (1 - lent)).index_add(1, rows, flat[:, sources] * shares)
        flat[:, weak] = mended
    return values


def _neighbours(
    nodes: np.ndarray, offsets: np.ndarray, grid: Grid
) -> tuple[np.ndarray, np.ndarray]:
    """Return the flat number of each node's neighbour at each offset, and whether there is one."""
    numbers, exists = np.zeros((len(nodes), len(offsets)), int), np.True_
    for axis, along in enumerate(np.unravel_index(nodes, grid.shape)):
        moved = along[:, None] + np.arange(-1, 2)
        wrapped, columns = moved % grid.shape[axis], offsets[:, axis] + 1
        numbers = numbers * grid.shape[axis] + wrapped[:, columns]
        exists = exists & ((moved == wrapped) | grid.periodic[axis])[:, columns]
    return numbers, np.asarray(exists)
