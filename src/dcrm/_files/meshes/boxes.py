"""Find the pairs of axis-aligned boxes that overlap, with a bounding volume hierarchy."""

from collections.abc import Iterable, Iterator

import numpy as np

_BRANCHES = 4
_QUERIES_AT_ONCE = 2048
_MORTON_BITS = 16


def bounds(shapes: np.ndarray, margin: float = 0.0) -> tuple[np.ndarray, np.ndarray]:
    """Return the low and the high corner of each shape in (shapes, points, axes)."""
    points = np.ascontiguousarray(shapes.swapaxes(0, 1))
    return points.min(0) - margin, points.max(0) + margin


def overlapping(
    queries: tuple[np.ndarray, np.ndarray],
    boxes: tuple[np.ndarray, np.ndarray],
    groups: tuple[np.ndarray, np.ndarray] | None = None,
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield the indices of the queries and of the boxes that overlap, a batch at a time.

    Both are given by their low and high corners, each as (count, axes). `groups` gives a label to
    each query and to each box, and pairs with equal labels are left out.
    """
    order = _morton_order(boxes[0] + boxes[1])
    labels = np.zeros(len(order)) if groups is None else groups[1]
    levels = _levels(*(np.vstack([corner.T, labels])[:, order] for corner in boxes))
    query_low, query_high = (np.ascontiguousarray(corner.T) for corner in queries)
    count = len(queries[0])
    for first in range(0, count, _QUERIES_AT_ONCE):
        query = np.arange(first, min(first + _QUERIES_AT_ONCE, count))
        node = np.zeros_like(query)
        for low, high in levels:  # each is (axes and label, parents, branches)
            hit = np.ones((len(query), _BRANCHES), bool)
            for axis in range(len(query_low)):
                hit &= low[axis].take(node, 0) <= query_high[axis, query, None]
                hit &= high[axis].take(node, 0) >= query_low[axis, query, None]
            if groups is not None:
                label = groups[0][query, None]
                hit &= (low[-1].take(node, 0) != label) | (high[-1].take(node, 0) != label)
            parent, branch = np.divmod(np.flatnonzero(hit), _BRANCHES)
            query, node = query[parent], node[parent] * _BRANCHES + branch
        yield query, order[node]


def joined(batches: Iterable[tuple[np.ndarray, ...]]) -> tuple[np.ndarray, ...]:
    """Concatenate each of the arrays over all batches. There must be at least one batch."""
    return tuple(np.concatenate(column) for column in zip(*batches, strict=True))


def _levels(low: np.ndarray, high: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
    """Return the boxes of each level of the hierarchy, from the root's children to the leaves."""
    levels: list[tuple[np.ndarray, np.ndarray]] = []
    while not levels or low.shape[1] > 1:
        padding = (0, 0), (0, -low.shape[1] % _BRANCHES)
        low = np.pad(low, padding, constant_values=np.inf).reshape(len(low), -1, _BRANCHES)
        high = np.pad(high, padding, constant_values=-np.inf).reshape(len(high), -1, _BRANCHES)
        levels.insert(0, (low, high))
        low, high = low.min(2), high.max(2)
    return levels


def _morton_order(points: np.ndarray) -> np.ndarray:
    """Return an order along a Z-order curve, in which neighbours lie close together."""
    extent = np.ptp(points, axis=0).max() or 1.0
    cells = ((points - points.min(0)) / extent * (2**_MORTON_BITS - 1)).astype(np.int64)
    codes = np.zeros(len(points), np.int64)
    for bit in reversed(range(_MORTON_BITS)):
        for coordinate in cells.T:
            codes = codes << 1 | coordinate >> bit & 1
    return np.argsort(codes)
