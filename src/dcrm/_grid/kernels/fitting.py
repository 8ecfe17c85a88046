"""Weighted least squares in a window of nodes round each of a block of cells."""

import numpy as np

from dcrm._support.compiling import kernel, wide_vectors


@kernel
def flood(
    found: np.ndarray,
    reached: np.ndarray,
    places: np.ndarray,
    numbers: np.ndarray,
    doors: np.ndarray,
    window: tuple[np.ndarray, ...],
) -> None:
    """Fill `found`, [cell, node], with the number of each node of a cell's window; or with 0 if no
    path leads straight outwards to that node through cells of one material.

    `places` index two padded, flat arrays: the nodes' `numbers`, and the cells' `doors`,
    which has a bit for each face by which a cell can be entered. `reached` is scratch, [node].
    """
    steps, cell_steps, inwards, faces = window
    corners = 2 ** inwards.shape[1]
    for cell in range(len(places)):
        place = places[cell]
        for k in range(corners):
            reached[k], found[cell, k] = 255, numbers[place + steps[k]]
        for k in range(corners, len(steps)):
            ways = 0
            for axis in range(inwards.shape[1]):
                ways |= reached[inwards[k, axis]] & faces[k, axis]
            is_reached = (ways & doors[place + cell_steps[k]]) != 0
            reached[k], found[cell, k] = 255 * is_reached, numbers[place + steps[k]] * is_reached


@kernel
def weigh(out: np.ndarray, found: np.ndarray, table: np.ndarray, floors: np.ndarray) -> None:
    """Fill `out`, [column, cell, node], with each node's weight and then its weighted values.

    `table` has a row for each node's number: its weight and its values. A window's values are taken
    from its first, as an offset would cost digits. `floors` are added to the weights.
    """
    for cell in range(len(found)):
        rows, weights = found[cell], out[0, cell]
        for k in range(len(rows)):
            weights[k] = table[rows[k], 0] + floors[k]
        for column in range(1, len(out)):
            first, values = table[rows[0], column], out[column, cell]
            for k in range(len(rows)):
                values[k] = weights[k] * (table[rows[k], column] - first)


@kernel
def solve(
    right: np.ndarray, lower: np.ndarray, sums: np.ndarray, pairs: np.ndarray, ridges: np.ndarray
) -> None:
    """Solve the normal equations by Cholesky's method, for all cells side by side.

    `right` is [term, component, cell], and becomes the coefficients. Entry (i, j) of the matrix is
    `sums[pairs[i, j]]`, with the `ridges` on its diagonal. `lower` is scratch, [term, term, cell].
    """
    wide_vectors()
    count, components, cells = right.shape
    for j in range(count):
        for i in range(j, count):
            ridge = ridges[j] if i == j else 0.0
            for n in range(cells):
                lower[i, j, n] = sums[pairs[i, j], n] + ridge * sums[0, n]
            for k in range(j):
                for n in range(cells):
                    lower[i, j, n] -= lower[i, k, n] * lower[j, k, n]
            if i == j:  # the diagonal keeps its reciprocal
                for n in range(cells):
                    lower[j, j, n] = 1 / np.sqrt(max(lower[j, j, n], 1e-14 * sums[0, n]))
            else:
                for n in range(cells):
                    lower[i, j, n] *= lower[j, j, n]
    for c in range(components):
        for j in range(count):
            for k in range(j):
                for n in range(cells):
                    right[j, c, n] -= lower[j, k, n] * right[k, c, n]
            for n in range(cells):
                right[j, c, n] *= lower[j, j, n]
        for j in range(count - 1, -1, -1):
            for k in range(j + 1, count):
                for n in range(cells):
                    right[j, c, n] -= lower[k, j, n] * right[k, c, n]
            for n in range(cells):
                right[j, c, n] *= lower[j, j, n]


@kernel
def add_slopes(
    out: np.ndarray,
    terms: np.ndarray,
    slopes: np.ndarray,
    owners: np.ndarray,
    targets: np.ndarray,
    points: np.ndarray,
    ladder: np.ndarray,
) -> None:
    """Add each point's value of its owner's polynomials to its target's row of `out`.

    `slopes` is [cell, polynomial, term]. Each term but the first is an earlier one times a
    coordinate, and `ladder` has both of those indices. `terms` is scratch, [term].
    """
    terms[0] = 1.0
    for n in range(len(owners)):
        for j in range(1, len(terms)):
            terms[j] = terms[ladder[j, 0]] * points[n, ladder[j, 1]]
        own, row = slopes[owners[n]], out[targets[n]]
        for c in range(len(row)):
            total = 0.0
            for j in range(len(terms)):
                total += own[c, j] * terms[j]
            row[c] += total
