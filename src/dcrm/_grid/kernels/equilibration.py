"""An equilibrated flux: one that carries a residual to the fixed nodes along the links.

Its complementary energy, the sum of flow^2 / conductance, is no smaller than the squared energy
norm of the error (Prager and Synge, Quart. Appl. Math. 5, 1947).

A search from the fixed nodes gives each node its parents, and one pass in the opposite order hands
each node's flow on to them in equal shares. The search is breadth first, and takes a weak link only
when no stronger one is left, which keeps flow out of poor conductors.
"""

import numpy as np

from dcrm._grid.kernels.links import Conductances, links_of_row
from dcrm._support.aligned import Array
from dcrm._support.compiling import inlined, kernel, prefetch
from dcrm._support.threads import spread

#: Links within this factor of each other count as equally strong.
ALIKE = 8.0
_CLASSES = 16
# A node's state: its neighbours have been looked at; it is in the order; or it waits on a link of
# some class, or on none.
_DONE, _QUEUED, _WAITING, _UNSEEN = 0, 1, 2, 2 + _CLASSES
# Bits 0 to 5 of a node's kind mark its strong links, and this one any weak link.
_WEAK = 64
# The order jumps about in memory, so what a node will need is fetched so many turns before its own.
_AHEAD = 12
#: For each axis the step to the next node; then each one's period, or 0 if it does not wrap round.
Axes = tuple[int, ...]


class EquilibratedFlux:
    """Each node's paths to the fixed nodes, found once and then used for any residual.

    They serve any conductances that are above zero where those that they were found on are. `top`
    is the strongest of those. A component with no fixed node has its first node as its root. The
    residual must sum to zero over it, as it does in any problem with a solution.
    """

    def __init__(self, links: Conductances, free: Array, periodic: tuple, top: float) -> None:
        _, ny, nz = free.shape
        self._axes = (ny * nz, nz, 1, *np.multiply(free.shape, periodic).tolist())
        state, order = np.empty(free.size, np.uint8), np.empty(free.size + 1, np.int32)
        #: For each node, a bit for each direction in which it has a parent. Until then, its kind.
        self._parents = np.empty(free.shape, np.uint8)
        _sort_links(self._parents, links, links[0].dtype.type(top / ALIKE))
        # A weak link has at most one entry in the queues. They are reused, so few are ever touched.
        entries = min(3 * free.size, 6 * int(np.count_nonzero(self._parents >= _WEAK))) + 1
        work = state, order, np.empty((entries, 3), np.int32), np.full((_CLASSES, 2), -1)
        count = _grow(_flat(links), free.ravel(), self._parents.ravel(), self._axes, top, work)
        self._order = order[:count]

    def energy(self, residual: Array, links: Conductances) -> float:
        """`residual` is in float64. It is overwritten, with what reaches each root."""
        flow = residual.reshape(self._parents.shape)
        _carry(flow.ravel(), self._axes, self._parents.ravel(), self._order)
        return spread(_flow_energy, len(flow), flow.size, flow, self._parents, links)

    def inclusions(self, links: Conductances) -> tuple[Array, int]:
        """Numbers from 1 the good conductors that are entered by a weak link; all else is 0."""
        labels = np.zeros(self._parents.size, np.int32)
        return labels, _label(labels, _flat(links), self._axes, self._parents.ravel(), self._order)


def _flat(links: Conductances) -> Conductances:
    return links[0].ravel(), links[1].ravel(), links[2].ravel()


@inlined
def _neighbour(node: int, direction: int, axes: Axes) -> int:
    """Behind (even) or ahead (odd) along an axis."""
    axis, ahead = direction >> 1, direction & 1
    step, period = axes[axis], axes[3 + axis]
    if period and node // step % period == ahead * (period - 1):
        step *= 1 - period
    return node + step * (2 * ahead - 1)


@inlined
def _beside(node: int, direction: int, links: Conductances, axes: Axes) -> tuple[int, float]:
    """The neighbour, and the link to it.

    Past an end that does not wrap round, the link is the last of another row, which is zero.
    """
    other = _neighbour(node, direction, axes)
    return other, links[direction >> 1][node if direction & 1 else other]


@inlined
def _if_marked(node: int, direction: int, bits: int, axes: Axes) -> int:
    """With no wrapping round: the neighbour if its bit is set, and otherwise the node itself."""
    step = axes[direction >> 1] * (bits >> direction & 1)
    return np.uint64(node + step if direction & 1 else node - step)  # type: ignore[return-value]


@inlined
def _fetch_round(values: Array, node: int, axes: Axes) -> None:
    prefetch(values, node)
    for axis in range(2):
        prefetch(values, node - axes[axis])
        prefetch(values, node + axes[axis])


@inlined
def _kind(conductance: float, limit: float, bit: int) -> int:
    return 1 << bit if conductance >= limit else _WEAK if conductance > 0 else 0


@kernel
def _sort_links(kinds: Array, links: Conductances, limit: float) -> None:
    nx, ny, nz = kinds.shape
    for i in range(nx):
        for j in range(ny):
            out, (west, east, south, north, along) = kinds[i, j], links_of_row(links, i, j)
            for k in range(nz):
                kind = _kind(west[k], limit, 0) | _kind(east[k], limit, 1)
                kind |= _kind(south[k], limit, 2) | _kind(north[k], limit, 3)
                out[k] = kind | _kind(along[k], limit, 5)
            for k in range(nz - 1):
                out[k + 1] |= _kind(along[k], limit, 4)
            out[0] |= _kind(along[nz - 1], limit, 4)


@kernel
def _grow(links: tuple, free: Array, kinds: Array, axes: Axes, top: float, work: tuple) -> int:
    """Fills `order`, parents first, and turns `kinds` into parents.

    The order is itself the queue of the strongest links. Weaker ones wait in a linked list for each
    class, as entries of node, direction and successor.
    """
    size, done, count, used, spare, seed, fixed = len(free), 0, 0, 0, -1, 0, 0
    (state, order, entries, ends), wraps = work, axes[3] + axes[4] + axes[5] > 0
    for node in range(size):
        state[node] = _UNSEEN if free[node] else _DONE
    while True:
        parents, root = 0, fixed < size
        if root:  # first, the links that leave each fixed node
            while fixed < size - 1 and (free[fixed] or not kinds[fixed]):
                fixed += 1
            node, fixed = fixed, fixed + 1
            if free[node]:
                continue
        elif done < count:
            node, done, soon = order[done], done + 1, order[min(done + _AHEAD, count - 1)]
            prefetch(kinds, soon)
            _fetch_round(state, soon, axes)
        else:
            rank = 1
            while rank < _CLASSES and ends[rank, 0] < 0:
                rank += 1
            if rank < _CLASSES:
                entry = ends[rank, 0]
                node, parents = entries[entry, 0], 1 << entries[entry, 1]
                ends[rank, 0], entries[entry, 2], spare = entries[entry, 2], spare, entry
            else:
                while seed < size and state[seed] != _UNSEEN:
                    seed += 1
                if seed == size:
                    return count
                node = seed
            if state[node] < _WAITING:
                continue
            order[count], count, done = node, count + 1, count + 1

        kind, entered_by = np.int64(kinds[node]), max(0, state[node] - _WAITING)
        state[node] = _QUEUED
        if kind < _WEAK and not wraps:  # the usual case, which reads no conductance
            for direction in range(6):
                other = _if_marked(node, direction, kind, axes)
                found = state[other]
                parents |= (found == _DONE) << direction
                state[other], order[np.uint64(count)] = min(found, _QUEUED), other
                count += found >= _WAITING
        else:
            for direction in range(6):
                beside, conductance = _beside(node, direction, links, axes)
                if not conductance > 0:
                    continue
                rank, limit = 0, top / ALIKE
                while conductance < limit and rank < _CLASSES - 1:
                    rank, limit = rank + 1, limit / ALIKE
                parents |= (state[beside] == _DONE and rank <= entered_by) << direction
                if rank == 0 and state[beside] >= _WAITING:
                    state[beside], order[count], count = _QUEUED, beside, count + 1
                elif _WAITING + rank < state[beside]:
                    state[beside] = _WAITING + rank
                    if spare >= 0:
                        entry, spare = spare, entries[spare, 2]
                    else:
                        entry, used = used, used + 1
                    entries[entry, 0], entries[entry, 1] = beside, direction ^ 1
                    entries[entry, 2] = -1
                    if ends[rank, 0] < 0:
                        ends[rank, 0] = entry
                    else:
                        entries[ends[rank, 1], 2] = entry
                    ends[rank, 1] = entry
        state[node], kinds[node] = _DONE, 0 if root else parents


@kernel
def _carry(flow: Array, axes: Axes, parents: Array, order: Array) -> None:
    """Turns each node's residual into the flow to each of its parents."""
    wraps = axes[3] + axes[4] + axes[5] > 0
    for index in range(len(order) - 1, -1, -1):
        node, soon = order[index], order[max(index - _AHEAD, 0)]
        prefetch(parents, soon)
        _fetch_round(flow, soon, axes)
        bits, count = int(parents[node]), 0
        for direction in range(6):
            count += bits >> direction & 1
        share = flow[node] / max(count, 1)
        if wraps:
            for direction in range(6):
                if bits >> direction & 1:
                    flow[_neighbour(node, direction, axes)] += share
        else:
            for axis in range(3):  # most nodes have no more than one parent along each
                pair, step = bits >> 2 * axis & 3, axes[axis]
                flow[np.uint64(node + step * ((pair >> 1) - (pair == 1)))] += share
                if pair == 3:
                    flow[node - step] += share
        flow[node] = share


@kernel
def _flow_energy(first: int, stop: int, flows: Array, parents: Array, links: Conductances) -> float:
    """In memory's order rather than the tree's, which is several times faster."""
    (_, ny, nz), total = flows.shape, 0.0
    for i in range(first, stop):
        for j in range(ny):
            flow, bits = flows[i, j], parents[i, j]
            west, east, south, north, along = links_of_row(links, i, j)
            for k in range(nz):
                resistance = _over(west[k], bits[k], 0) + _over(east[k], bits[k], 1)
                if ny > 1:
                    resistance += _over(south[k], bits[k], 2) + _over(north[k], bits[k], 3)
                total += flow[k] ** 2 * (resistance + _over(along[k], bits[k], 5))
            for k in range(nz - 1):
                total += flow[k + 1] ** 2 * _over(along[k], bits[k + 1], 4)
            total += flow[0] ** 2 * _over(along[nz - 1], bits[0], 4)
    return total


@inlined
def _over(conductance: float, bits: int, direction: int) -> float:
    """In the conductance's own type, whose rounding the callers allow for."""
    return np.float32(1) / conductance if bits >> direction & 1 else np.float32(0)  # type: ignore[return-value]


@inlined
def _best_link(node: int, links: Conductances, axes: Axes) -> float:
    best = 0.0
    for direction in range(6):
        best = max(best, _beside(node, direction, links, axes)[1])
    return best


@kernel
def _label(labels: Array, links: Conductances, axes: Axes, parents: Array, order: Array) -> int:
    count = 0
    for node in order:
        direction = 0
        while direction < 6 and not parents[node] >> direction & 1:
            direction += 1
        if direction < 6:
            parent, conductance = _beside(node, direction, links, axes)
            if ALIKE * conductance < _best_link(node, links, axes):
                count += 1
                labels[node] = count
            elif labels[parent] and ALIKE * conductance >= _best_link(parent, links, axes):
                labels[node] = labels[parent]
    return count
