"""Connected components of a graph that is given by its links."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components


def components(count: int, links: np.ndarray | Sequence[np.ndarray]) -> np.ndarray:
    """Return the number of the connected component of each of `count` items.

    `links` is [2, link]: the two items that each link joins.
    """
    graph = sparse.coo_array((np.ones(len(links[0]), bool), tuple(links)), (count, count))
    return connected_components(graph, directed=False)[1].astype(np.int64)
