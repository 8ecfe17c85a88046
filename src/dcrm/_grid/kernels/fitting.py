"""Weighted least squares in a window of nodes round each of some cells."""

import numpy as np

from dcrm._support.compiling import kernel


@kernel
def fit(
    start: int,
    stop: int,
    scratch: tuple[np.ndarray, ...],
    coefficients: np.ndarray,
    values: np.ndarray,
    places: np.ndarray,
    order: np.ndarray,
    nodes: tuple[np.ndarray, ...],
    window: tuple[np.ndarray, ...],
    moduli: tuple[np.ndarray, ...],
    before: tuple[np.ndarray, ...],
) -> None:
    """From `values`, [node, component], to `coefficients`, [cell, component, term].

    `before` is empty, or else has the coefficients and the values of such a call. Then this is its
    transpose: it adds to `values`, and the derivatives by each node's trust to the third array.

    `places` are the cells' in the padded arrays of `nodes`: how far each is trusted, and its
    number. `moduli` are each cell's, and the least and most that each node accepts; or empty.
    Cells are taken in `order`, and a run of them with equal weights shares one factorisation.
    """
    trust, numbers = nodes
    own, least, most = moduli
    fitted, given, by_trust = before
    transposed = len(by_trust) > 0
    steps, inwards, weighted, moments, pairs, ridges = window
    count, corners = len(ridges), 2 ** inwards.shape[1]
    weights, sums, lower, right = scratch
    for turn in range(start, stop):
        cell = order[turn]
        place, changed = places[cell], False
        for k in range(len(steps)):
            # A node counts only if the way to it stays in the part, and so not across a slit.
            node, reached = place + steps[k], k < corners
            for axis in range(inwards.shape[1]):
                nearer = inwards[k, axis]
                reached |= (nearer < k) & (weights[nearer] > 1e-8)
            if len(own):
                reached &= least[node] <= own[cell] <= most[node]
            weight = trust[node] * reached + 1e-9 * (k < corners)
            changed |= weight != weights[k]
            weights[k] = weight
        if changed:
            sums[:] = 0
            for k in range(len(steps)):
                weight = weights[k]
                if weight:
                    for m in range(len(sums)):
                        sums[m] += weight * moments[k, m]
            for j in range(count):  # Cholesky's method, by columns
                for i in range(j, count):
                    lower[j, i] = sums[pairs[j, i]]
                lower[j, j] += ridges[j] * sums[0]
                for k in range(j):
                    factor = lower[k, j]
                    for i in range(j, count):
                        lower[j, i] -= factor * lower[k, i]
                scale = 1 / np.sqrt(max(lower[j, j], 1e-14 * sums[0]))
                for i in range(j, count):
                    lower[j, i] *= scale
                lower[j, j] = scale
        first = numbers[place + steps[0]]
        for c in range(len(right)):
            for j in range(count):
                right[c, j] = coefficients[cell, c, j] if transposed else 0.0
        for k in range(0 if transposed else len(steps)):
            if weights[k]:
                for c in range(len(right)):  # an offset would cost digits
                    value = weights[k] * (values[numbers[place + steps[k]], c] - values[first, c])
                    for j in range(count):
                        right[c, j] += value * weighted[k, j]
        for c in range(len(right)):
            for j in range(count):
                right[c, j] *= lower[j, j]
                for i in range(j + 1, count):
                    right[c, i] -= lower[j, i] * right[c, j]
            for j in range(count - 1, -1, -1):
                for i in range(j + 1, count):
                    right[c, j] -= lower[j, i] * right[c, i]
                right[c, j] *= lower[j, j]
            if transposed:
                for k in range(len(steps)):
                    number, pull, fit = numbers[place + steps[k]], 0.0, 0.0
                    for j in range(count):
                        pull += weighted[k, j] * right[c, j]
                        fit += weighted[k, j] * fitted[cell, c, j]
                    values[number, c] += weights[k] * pull
                    if weights[k] > 1e-8:
                        by_trust[number] += pull * (given[number, c] - fit / weighted[k, 0])
            else:
                for j in range(count):
                    coefficients[cell, c, j] = right[c, j] + (0.0 if j else values[first, c])
