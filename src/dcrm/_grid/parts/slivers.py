"""Nodal outputs at the nodes that only slivers of cut cells touch.

Such a node lies outside the part, and so do the centres of its cells, where a cell's stress is
taken. Next to nothing holds it, so that stress is noise. It takes its neighbours' values instead.
"""

import math
from itertools import product

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from dcrm._compiler.laws import Law
from dcrm._grid.grid import Grid
from dcrm._grid.parts.interfaces import interfaces_of, material_fields
from dcrm._grid.problem import SHARES, Problem

# A node keeps its own value if its cells are on average half full, as any inner node's are. It
# keeps less and less of it down to a quarter, so that the result is continuous in the shape.
_SLIVER, _SOUND = 0.25, 0.5
# A neighbour counts this much less for each further axis along which it is displaced.
_FALLOFF = 0.1


def cut_cells(problem: Problem, sample: int = 0) -> tuple[np.ndarray, Tensor]:
    """Return a sample's cut cells, by their flat numbers, and the share of each that is void."""
    if SHARES not in problem.fields:
        return np.zeros(0, int), torch.zeros(0, dtype=torch.float64)
    shares, mask = (v[sample % len(v)].flatten(1) for v in (problem.fields[SHARES], problem.mask))
    cells = ((shares[0] != 1) & mask[0]).nonzero()[:, 0]
    return cells.cpu().numpy(), 1 - torch.stack([row[cells] for row in shares]).double().mean(0)


def void_round_nodes(problem: Problem, sample: int = 0) -> tuple[np.ndarray, Tensor]:
    """Return the flat numbers of the cut cells' nodes, and the void in the cells round each."""
    grid, (cells, void) = problem.grid, cut_cells(problem, sample)
    first = np.ravel_multi_index(np.unravel_index(cells, grid.cells), grid.shape)
    corners = _neighbours(first, grid.corner_offsets, grid)[0]
    numbers = np.zeros(math.prod(grid.shape), np.int32)
    numbers[corners] = 1
    nodes = np.flatnonzero(numbers)
    numbers[nodes] = np.arange(len(nodes))
    rows = torch.from_numpy(numbers[corners].ravel()).to(void.device)
    return nodes, void.new_zeros(len(nodes)).index_add(0, rows, void.repeat(2**grid.dim))


def mend_slivers(law: Law, problem: Problem, values: Tensor) -> Tensor:
    """Return (samples, components, *nodes) with those nodes mended. It may be changed in place."""
    if SHARES not in problem.fields:
        return values
    values = values.contiguous()
    for sample in range(len(values)):
        if not (sample and problem.shares(SHARES, "mask", *law.fields.keys() - {"source"})):
            weak, kept, rows, sources, weights = _replacements(law, problem, sample)
        for row in (values[sample, k].view(-1) for k in range(values.shape[1])):
            borrowed = row.index_select(0, sources) * weights.to(row.dtype)
            row[weak] = (row[weak] * kept.to(row.dtype)).index_add(0, rows, borrowed)
    return values


def _replacements(law: Law, problem: Problem, sample: int) -> tuple[Tensor, ...]:
    """Return the weak nodes and the share of its own value that each keeps; and as a sparse matrix
    what they borrow: the rows among them, the nodes that lend, and the weights."""
    grid, (nodes, void) = problem.grid, void_round_nodes(problem, sample)
    touching, mask = (v[sample % len(v), 0].cpu().numpy() for v in (problem.touching, problem.mask))
    fullness = 1 - void / void.new_tensor(touching.take(nodes))
    trust = ((fullness - _SLIVER) / (_SOUND - _SLIVER)).clamp(0, 1)
    plain = trust.detach().cpu().numpy()
    # Each node's place in `trust`, with one more for the nodes of whole cells; or -1 for no trust.
    places = np.where(touching.ravel() > 0, np.int32(len(nodes)), np.int32(-1))
    places[nodes] = np.where(plain > 0, np.arange(len(nodes)), -1)
    weak = np.flatnonzero(plain < 1)
    offsets = np.array([step for step in product((-1, 0, 1), repeat=grid.dim) if any(step)])
    neighbours, exists = _neighbours(nodes[weak], offsets, grid)
    columns, rows = np.divmod(
        entries := np.flatnonzero(exists & (places[neighbours] >= 0)), len(weak)
    )
    sources, closeness = neighbours.take(entries), (_FALLOFF ** abs(offsets).sum(1))[columns]
    if found := interfaces_of(material_fields(law, problem), grid, mask, sample):
        closeness[found.mixed_nodes(grid).take(sources)] *= 1e-6

    def tensor(array: np.ndarray) -> Tensor:
        return torch.from_numpy(array).to(trust.device)

    weights = pad(trust, (0, 1), value=1.0).index_select(0, tensor(places[sources])) * tensor(
        closeness
    )
    totals = trust.new_zeros(len(weak)).index_add(0, tensor(rows), weights)
    lent = (1 - trust[tensor(weak)]) * (totals > 0)
    weights = weights * (lent / totals.where(totals > 0, 1.0)).index_select(0, tensor(rows))
    return tensor(nodes[weak]), 1 - lent, tensor(rows), tensor(sources), weights


def _neighbours(
    nodes: np.ndarray, offsets: np.ndarray, grid: Grid
) -> tuple[np.ndarray, np.ndarray]:
    """Return the flat number of each node's neighbour, [offset, node], and whether there is one."""
    numbers = np.zeros((len(offsets), len(nodes)), np.int32)
    exists = np.ones(numbers.shape, bool)
    for axis, along in enumerate(np.unravel_index(nodes, grid.shape)):
        moved = (along + np.arange(-1, 2)[:, None]).astype(np.int32)
        wrapped, steps = moved % grid.shape[axis], offsets[:, axis] + 1
        numbers += (wrapped * math.prod(grid.shape[axis + 1 :]))[steps]
        exists &= ((moved == wrapped) | grid.periodic[axis])[steps]
    return numbers, exists
