"""Carrying a residual to the ground along a spanning tree, which bounds the error.

Any flow along the links that does so has an energy, the sum of flow^2 / conductance, no smaller
than the squared energy norm of the error. On a tree the flow is one pass of sums over subtrees.
Shortest paths in resistance keep it out of poor conductors.
"""

import heapq

import numpy as np

from dcrm._kernels.compiling import as_volumes, kernel

_GROUND = -1


class Tree:
    """For one network, given as `Links` holds it. A piece with no ground hangs from its first node.

    The residual must sum to zero over such a piece, as it does for any problem with a solution.
    """

    def __init__(self, *links: np.ndarray) -> None:
        ground, *conductances = (as_volumes(g, links[0].shape[2:], np.dtype(float)) for g in links)
        # A plane's first axis has one node, whose link to itself is never taken.
        gx, gy, gz = (g.ravel() for g in (ground, *conductances)[-3:])
        self._tree = _shortest_paths(ground.ravel(), (gx, gy, gz), ground.shape[1:])

    def energy(self, residual: np.ndarray) -> float:
        return _flow_energy(residual.astype(float).ravel(), *self._tree)


@kernel
def _shortest_paths(
    ground: np.ndarray, links: tuple[np.ndarray, ...], shape: tuple[int, int, int]
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Dijkstra's: the nodes in the order reached, their parents, and the resistances to those."""
    count, strides = len(ground), (shape[1] * shape[2], shape[2], 1)
    distance, resistance = np.full(count, np.inf), np.zeros(count)
    parent, order = np.full(count, _GROUND, np.int32), np.empty(count, np.int32)
    heap = [(1 / ground[k], int(k)) for k in np.flatnonzero(ground > 0)]
    for first, k in heap:
        distance[k] = resistance[k] = first
    heapq.heapify(heap)
    reached = unreached = 0
    while reached < count:
        if not heap:
            while distance[unreached] < np.inf:
                unreached += 1
            distance[unreached] = 0.0
            heap.append((0.0, unreached))
        length, node = heapq.heappop(heap)
        if length > distance[node]:
            continue
        order[reached] = node
        reached += 1
        for axis in range(3):
            stride, last = strides[axis], shape[axis] - 1
            position = node // stride % shape[axis]
            behind = node + last * stride if position == 0 else node - stride
            ahead = node - last * stride if position == last else node + stride
            for other, conductance in ((behind, links[axis][behind]), (ahead, links[axis][node])):
                farther = length + 1 / conductance if conductance > 0 else np.inf
                if farther < distance[other]:
                    distance[other], resistance[other] = farther, 1 / conductance
                    parent[other] = node
                    heapq.heappush(heap, (farther, other))
    return order, parent, resistance


@kernel
def _flow_energy(
    flow: np.ndarray, order: np.ndarray, parent: np.ndarray, resistance: np.ndarray
) -> float:
    energy = 0.0
    for node in order[::-1]:
        energy += flow[node] ** 2 * resistance[node]
        if parent[node] != _GROUND:
            flow[parent[node]] += flow[node]
    return energy
