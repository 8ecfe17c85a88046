"""Carrying a residual to the fixed nodes along a spanning tree, which bounds the error.

Any flow along the links that does so has an energy, the sum of flow^2 / conductance, no smaller
than the squared energy norm of the error. On a tree the flow is one pass of sums over subtrees.
The tree grows breadth first, and takes a weak link only when no stronger one is left, which keeps
the flow out of poor conductors at the cost of a plain search.
"""

import numpy as np

from dcrm._kernels.compiling import inlined, kernel
from dcrm._kernels.links import Conductances
from dcrm._kernels.threads import spread

#: Links within this factor of each other count as equally strong.
ALIKE = 8.0
_CLASSES = 16
# A node's state: the direction of its parent (0 to 5), or one of these.
_ROOT, _WAITING, _UNSEEN = 6, 8, 8 + _CLASSES
# Bits 0 to 5 of a node's kind mark its strong links, and this one any weak link.
_WEAK = 64
#: For each axis the step to the next node; then each one's period, or 0 if it does not wrap round.
Axes = tuple[int, ...]


class Tree:
    """It serves any conductances that are above zero where those that it was grown on are.

    A piece with no fixed node hangs from its first node. The residual must sum to zero over such a
    piece, as it does in any problem with a solution.
    """

    def __init__(
        self, links: Conductances, free: np.ndarray, periodic: tuple[bool, ...], strongest: float
    ) -> None:
        _, ny, nz = free.shape
        self._axes = (ny * nz, nz, 1, *np.multiply(free.shape, periodic).tolist())
        self._state, order = np.empty(free.size, np.uint8), np.empty(free.size + 1, np.int32)
        # The queues' entries are reused, so most of this is never touched.
        entries, ends = np.empty((3 * free.size + 1, 3), np.int32), np.full((_CLASSES, 2), -1)
        kinds = np.empty(free.shape, np.uint8)
        _sort_links(kinds, *links, links[0].dtype.type(strongest / ALIKE))
        count = _grow(
            _flat(links),
            free.ravel(),
            kinds.ravel(),
            self._axes,
            strongest,
            self._state,
            order,
            entries,
            ends,
        )
        self._order = order[:count]

    def energy(self, residual: np.ndarray, links: Conductances) -> float:
        """`residual` is in float64, and is overwritten."""
        flow, state = residual.ravel(), self._state
        _carry(flow, self._axes, state, self._order)
        volumes = (values.reshape(links[0].shape) for values in (flow, state))
        return spread(_flow_energy, len(links[0]), len(flow), *volumes, *links)

    def islands(self, links: Conductances) -> tuple[np.ndarray, int]:
        """Numbers from 1 the good conductors that the tree enters by a weak link; all else is 0."""
        labels = np.zeros(len(self._state), np.int32)
        return labels, _label(labels, _flat(links), self._axes, self._state, self._order)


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
def _kind(conductance: float, limit: float, bit: int) -> int:
    return 1 << bit if conductance >= limit else _WEAK if conductance > 0 else 0


@kernel
def _sort_links(
    kinds: np.ndarray, gx: np.ndarray, gy: np.ndarray, gz: np.ndarray, limit: float
) -> None:
    nx, ny, nz = kinds.shape
    for i in range(nx):
        for j in range(ny):
            out, along = kinds[i, j], gz[i, j]
            west, east, south, north = gx[i - 1, j], gx[i, j], gy[i, j - 1], gy[i, j]
            for k in range(nz):
                kind = (
                    _kind(west[k], limit, 0) | _kind(east[k], limit, 1) | _kind(along[k], limit, 5)
                )
                out[k] = kind | _kind(south[k], limit, 2) | _kind(north[k], limit, 3)
            for k in range(nz - 1):
                out[k + 1] |= _kind(along[k], limit, 4)
            out[0] |= _kind(along[nz - 1], limit, 4)


@kernel
def _grow(
    links: Conductances,
    free: np.ndarray,
    kinds: np.ndarray,
    axes: Axes,
    strongest: float,
    state: np.ndarray,
    order: np.ndarray,
    entries: np.ndarray,
    ends: np.ndarray,
) -> int:
    """Fills `order`, parents first. It is itself the queue of the strongest links.

    Weaker ones wait in a linked list for each class, as entries of node, direction and successor.
    """
    size, done, count, used, spare, seed, fixed = len(free), 0, 0, 0, -1, 0, 0
    wraps = axes[3] + axes[4] + axes[5] > 0
    for node in range(size):
        state[node] = _UNSEEN if free[node] else _ROOT
    while True:
        if fixed < size:  # first, the links that leave each fixed node
            while fixed < size - 1 and (free[fixed] or not kinds[fixed]):
                fixed += 1
            node, fixed = fixed, fixed + 1
            if free[node]:
                continue
        elif done < count:
            node, done = order[done], done + 1
        else:
            rank = 1
            while rank < _CLASSES and ends[rank, 0] < 0:
                rank += 1
            if rank < _CLASSES:
                entry = ends[rank, 0]
                node, direction = entries[entry, 0], entries[entry, 1]
                ends[rank, 0], entries[entry, 2], spare = entries[entry, 2], spare, entry
            else:
                while seed < size and state[seed] != _UNSEEN:
                    seed += 1
                if seed == size:
                    return count
                node, direction = seed, _ROOT
            if state[node] >= _WAITING:
                state[node], order[count], count = direction, node, count + 1
            continue

        kind = kinds[node]
        if kind < _WEAK and not wraps:  # the usual case, which reads no conductance
            for direction in range(6):
                step = axes[direction >> 1] * (kind >> direction & 1)
                other = np.uint64(node + step if direction & 1 else node - step)
                new = state[other] >= _WAITING
                state[other], order[count] = direction ^ 1 if new else state[other], other
                count += new
            continue
        for direction in range(6):
            other, conductance = _beside(node, direction, links, axes)
            if conductance > 0 and state[other] >= _WAITING:
                rank, limit = 0, strongest / ALIKE
                while conductance < limit and rank < _CLASSES - 1:
                    rank, limit = rank + 1, limit / ALIKE
                if rank == 0:
                    state[other], order[count], count = direction ^ 1, other, count + 1
                elif _WAITING + rank < state[other]:
                    state[other] = _WAITING + rank
                    if spare >= 0:
                        entry, spare = spare, entries[spare, 2]
                    else:
                        entry, used = used, used + 1
                    entries[entry, 0], entries[entry, 1], entries[entry, 2] = (
                        other,
                        direction ^ 1,
                        -1,
                    )
                    if ends[rank, 0] < 0:
                        ends[rank, 0] = entry
                    else:
                        entries[ends[rank, 1], 2] = entry
                    ends[rank, 1] = entry


@kernel
def _carry(flow: np.ndarray, axes: Axes, state: np.ndarray, order: np.ndarray) -> None:
    """Turns each node's residual into the flow to its parent."""
    for index in range(len(order) - 1, -1, -1):
        node = order[index]
        if state[node] != _ROOT:
            flow[_neighbour(node, state[node], axes)] += flow[node]


@kernel
def _flow_energy(
    first: int,
    stop: int,
    flows: np.ndarray,
    states: np.ndarray,
    gx: np.ndarray,
    gy: np.ndarray,
    gz: np.ndarray,
) -> float:
    """In memory's order rather than the tree's, which is several times faster."""
    (_, ny, nz), total = flows.shape, 0.0
    for i in range(first, stop):
        for j in range(ny):
            flow, state, along = flows[i, j], states[i, j], gz[i, j]
            west, east, south, north = gx[i - 1, j], gx[i, j], gy[i, j - 1], gy[i, j]
            for k in range(nz):
                to = state[k]
                link = west[k] * (to == 0) + east[k] * (to == 1) + along[k] * (to == 5)
                link += south[k] * (to == 2) + north[k] * (to == 3)
                total += flow[k] ** 2 / link if link > 0 else 0.0
            for k in range(nz - 1):
                total += flow[k + 1] ** 2 / along[k] if state[k + 1] == 4 else 0.0
            total += flow[0] ** 2 / along[nz - 1] if state[0] == 4 else 0.0
    return total


@inlined
def _best_link(node: int, links: Conductances, axes: Axes) -> float:
    best = 0.0
    for direction in range(6):
        best = max(best, _beside(node, direction, links, axes)[1])
    return best


@kernel
def _label(
    labels: np.ndarray, links: Conductances, axes: Axes, state: np.ndarray, order: np.ndarray
) -> int:
    count = 0
    for node in order:
        if state[node] != _ROOT:
            parent, conductance = _beside(node, state[node], links, axes)
            if ALIKE * conductance < _best_link(node, links, axes):
                count += 1
                labels[node] = count
            elif labels[parent] and ALIKE * conductance >= _best_link(parent, links, axes):
                labels[node] = labels[parent]
    return count
