"""Deflation of the constant mode of each inclusion: a good conductor inside a poor one."""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from dcrm._grid.operators import LinkOperator
from dcrm._support import vectors
from dcrm._support.direct import factorise

# Below this contrast a cycle copes, and the correction costs more than it saves.
_CONTRAST = 300
_MOST = 5000


class Deflation:
    """With Z for the inclusions' indicators, and Q = Z (Z' A Z)^-1 Z', turns a cycle M into

    Q + (I - Q A) M (I - A Q), which is still symmetric and is exact on those modes.
    This is balancing (Mandel, Commun. Numer. Methods Eng. 9, 1993).
    """

    @classmethod
    def of(cls, operator: LinkOperator) -> "Deflation | None":
        if not any(((g > 0) & (g < g.max() / _CONTRAST)).any() for g in operator.by_axis):
            return None
        labels, count = operator.equilibration.inclusions(operator.links)
        sizes = np.bincount(labels, minlength=count + 1)[1:]
        kept = 1 + np.argsort(-sizes)[: min(_MOST, int((sizes > 1).sum()))]
        numbers = np.zeros(count + 1, np.int16)
        numbers[kept] = 1 + np.arange(len(kept))
        return cls(operator, numbers[labels], len(kept)) if len(kept) else None

    def __init__(self, operator: LinkOperator, labels: np.ndarray, count: int) -> None:
        self._labels, grid = labels, labels.reshape(operator.shape)
        # A Z is zero but at the two ends of the links that cross a shore, and at the ground.
        inclusions, nodes, weights = [], [], []
        for axis, g in enumerate(operator.by_axis):
            here = np.nonzero((grid != np.roll(grid, -1, axis)) & (g > 0))
            there = (*here[:axis], here[axis] + 1, *here[axis + 1 :])
            low, high = (np.ravel_multi_index(at, grid.shape, mode="wrap") for at in (here, there))
            inclusions += [labels[low], labels[low], labels[high], labels[high]]
            nodes += [low, high, high, low]
            weights += [g[here], -g[here]] * 2
        if operator.ground is not None:
            nodes.append(np.flatnonzero(operator.ground))
            inclusions.append(labels[nodes[-1]])
            weights.append(operator.ground.take(nodes[-1]))
        inclusion, node, weight = map(np.concatenate, (inclusions, nodes, weights))
        used = (inclusion > 0) & operator.free.ravel()[node]
        inclusion, node, weight = inclusion[used] - 1, node[used], weight[used].astype(float)
        self._shore, column = np.unique(node, return_inverse=True)
        self._flows = sparse.csr_array((weight, (inclusion, column)), (count, len(self._shore)))
        self._pushes = sparse.csr_array(self._flows.T)
        coupling = sparse.csc_array((weight, (inclusion, labels[node])), (count, count + 1))[:, 1:]
        self._factors = factorise(coupling)

    def __call__(
        self, cycle: Callable[[np.ndarray, np.ndarray], None], residual: np.ndarray, out: np.ndarray
    ) -> None:
        r, z = residual.ravel(), out.ravel()
        net, on_shore = vectors.sums_by_label(r, self._labels, self._flows.shape[0]), r[self._shore]
        r[self._shore] = on_shore - self._pushes @ self._factors.solve(net)
        cycle(residual, out)
        r[self._shore] = on_shore
        vectors.add_by_label(
            z, self._labels, self._factors.solve(net - self._flows @ z[self._shore])
        )
