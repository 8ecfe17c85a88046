"""Bilinear elasticity in a plane: its forces, cell by cell in float64.

Nodal arrays have one more along each axis than there are cells, so a periodic axis repeats its
first node. `moduli` are Young's at each cell's four corners, zero where it is void, and `lam` and
`mu` are each cell's constants for a unit modulus.
"""

import numpy as np

from dcrm._kernels.compiling import inlined, kernel

#: Cells are taken so many at a time. A fixed stride in the scratch lets the loop vectorise.
CHUNK = 128
_NEAR = 0.5 + 0.5 / 3**0.5


@inlined
def gauss(low: float, high: float) -> tuple[float, float]:
    """A linear function at the two Gauss points; also the transpose of that."""
    return _NEAR * low + (1 - _NEAR) * high, (1 - _NEAR) * low + _NEAR * high


@inlined
def _stress(
    modulus: float, lam: float, mu: float, xx: float, yy: float, xy: float
) -> tuple[float, float, float]:
    dilation = lam * (xx + yy)
    return modulus * (dilation + 2 * mu * xx), modulus * (dilation + 2 * mu * yy), modulus * mu * xy


@kernel
def forces(
    out: np.ndarray,
    u: np.ndarray,
    moduli: np.ndarray,
    lams: np.ndarray,
    mus: np.ndarray,
    hx: float,
    hy: float,
    edges: np.ndarray,
) -> None:
    """out -= A u. `edges` is scratch of 8 times `CHUNK`."""
    (cx, cy), per_x, per_y = lams.shape, 1 / hx, 1 / hy
    for index in range(cx * -(-cy // CHUNK)):
        first, i = index // cx * CHUNK, index % cx
        u0, u1, v0, v1 = u[0, i, first:], u[0, i + 1, first:], u[1, i, first:], u[1, i + 1, first:]
        lam, mu, count = lams[i, first:], mus[i, first:], min(CHUNK, cy - first)
        e0, e1, e2, e3 = (
            moduli[0, i, first:],
            moduli[1, i, first:],
            moduli[2, i, first:],
            moduli[3, i, first:],
        )
        for j in range(count):
            # Points are named for their x and then their y.
            ux0, ux1 = gauss((u1[j] - u0[j]) * per_x, (u1[j + 1] - u0[j + 1]) * per_x)
            vx0, vx1 = gauss((v1[j] - v0[j]) * per_x, (v1[j + 1] - v0[j + 1]) * per_x)
            uy0, uy1 = gauss((u0[j + 1] - u0[j]) * per_y, (u1[j + 1] - u1[j]) * per_y)
            vy0, vy1 = gauss((v0[j + 1] - v0[j]) * per_y, (v1[j + 1] - v1[j]) * per_y)
            west0, west1 = gauss(e0[j], e1[j])
            east0, east1 = gauss(e2[j], e3[j])
            (e00, e10), (e01, e11) = gauss(west0, east0), gauss(west1, east1)
            xx00, yy00, xy00 = _stress(e00, lam[j], mu[j], ux0, vy0, uy0 + vx0)
            xx01, yy01, xy01 = _stress(e01, lam[j], mu[j], ux1, vy0, uy0 + vx1)
            xx10, yy10, xy10 = _stress(e10, lam[j], mu[j], ux0, vy1, uy1 + vx0)
            xx11, yy11, xy11 = _stress(e11, lam[j], mu[j], ux1, vy1, uy1 + vx1)
            # For each component, the pull along the south, north, west and east edges.
            edges[j], edges[1 * CHUNK + j] = gauss((xx00 + xx10) * hy / 4, (xx01 + xx11) * hy / 4)
            edges[2 * CHUNK + j], edges[3 * CHUNK + j] = gauss(
                (xy00 + xy01) * hx / 4, (xy10 + xy11) * hx / 4
            )
            edges[4 * CHUNK + j], edges[5 * CHUNK + j] = gauss(
                (xy00 + xy10) * hy / 4, (xy01 + xy11) * hy / 4
            )
            edges[6 * CHUNK + j], edges[7 * CHUNK + j] = gauss(
                (yy00 + yy01) * hx / 4, (yy10 + yy11) * hx / 4
            )
        for c in range(2):
            south, north = edges[4 * c * CHUNK :], edges[(4 * c + 1) * CHUNK :]
            for side in range(2):
                row, along, sign = (
                    out[c, i + side, first:],
                    edges[(4 * c + 2 + side) * CHUNK :],
                    1.0 - 2 * side,
                )
                for j in range(count):
                    row[j] += sign * south[j] + along[j]
                for j in range(count):
                    row[j + 1] += sign * north[j] - along[j]


@kernel
def body_load(out: np.ndarray, force: np.ndarray, shares: np.ndarray) -> None:
    """out += the mass matrix times a nodal force. `shares` is a quarter of each cell's area."""
    cx, cy = shares.shape
    for c in range(2):
        for i in range(cx):
            share = shares[i]
            for side in range(2):
                row, near, far = out[c, i + side], force[c, i + side], force[c, i + 1 - side]
                for j in range(cy):
                    row[j] += share[j] / 9 * (4 * near[j] + 2 * (near[j + 1] + far[j]) + far[j + 1])
                for j in range(cy):
                    row[j + 1] += (
                        share[j] / 9 * (4 * near[j + 1] + 2 * (near[j] + far[j + 1]) + far[j])
                    )


@kernel
def stresses(
    out: np.ndarray,
    u: np.ndarray,
    moduli: np.ndarray,
    lams: np.ndarray,
    mus: np.ndarray,
    hx: float,
    hy: float,
    across: bool,
    cells: np.ndarray,
) -> None:
    """Adds xx, yy, xy and, with `across`, zz at each cell's centre to its corners.

    `cells` is scratch of (4, cells along y).
    """
    (cx, cy), per_x, per_y = lams.shape, 0.5 / hx, 0.5 / hy
    for i in range(cx):
        u0, u1, v0, v1, lam, mu = u[0, i], u[0, i + 1], u[1, i], u[1, i + 1], lams[i], mus[i]
        for j in range(cy):
            modulus = (moduli[0, i, j] + moduli[1, i, j] + moduli[2, i, j] + moduli[3, i, j]) / 4
            xx = ((u1[j] - u0[j]) + (u1[j + 1] - u0[j + 1])) * per_x
            yy = ((v0[j + 1] - v0[j]) + (v1[j + 1] - v1[j])) * per_y
            xy = ((u0[j + 1] - u0[j]) + (u1[j + 1] - u1[j])) * per_y
            xy += ((v1[j] - v0[j]) + (v1[j + 1] - v0[j + 1])) * per_x
            cells[0, j], cells[1, j], cells[2, j] = _stress(modulus, lam[j], mu[j], xx, yy, xy)
            cells[3, j] = across * modulus * lam[j] * (xx + yy)
        for c in range(4):
            for side in range(2):
                row, own = out[c, i + side], cells[c]
                for j in range(cy):
                    row[j] += own[j]
                for j in range(cy):
                    row[j + 1] += own[j]


@kernel
def average(sums: np.ndarray, counts: np.ndarray) -> None:
    """Divides what `stresses` gave by the counts of cells, and puts von Mises' in zz's place."""
    xs, ys, shears, zs = sums[0], sums[1], sums[2], sums[3]
    for k in range(len(counts)):
        share = 1 / max(counts[k], 1)
        xx, yy, xy, zz = xs[k] * share, ys[k] * share, shears[k] * share, zs[k] * share
        xs[k], ys[k], shears[k] = xx, yy, xy
        zs[k] = np.sqrt(((xx - yy) ** 2 + (yy - zz) ** 2 + (zz - xx) ** 2) / 2 + 3 * xy * xy)


@kernel
def weigh(
    out: np.ndarray,
    table: np.ndarray,
    values: np.ndarray,
    rows: np.ndarray,
    columns: np.ndarray,
    i: int,
    j: int,
) -> None:
    """One plane of the stencil, where its node is free and so is its neighbour (i - 1, j - 1).

    It is a sum over the four cells round the node, of `table` times their `values`, which come in
    fours. `values` and `columns` have a ring.
    """
    nx, ny = rows.shape
    for x in range(nx):
        weight, own, other = out[x, 0], rows[x], columns[x + i, j:]
        for y in range(ny):
            weight[y] = 0
        for corner in range(4):
            row, first = x + 1 - corner // 2, 1 - corner % 2
            for m in range(0, len(values), 4):
                a, b, c, d = (
                    table[corner, m],
                    table[corner, m + 1],
                    table[corner, m + 2],
                    table[corner, m + 3],
                )
                e, f = values[m, row, first:], values[m + 1, row, first:]
                g, h = values[m + 2, row, first:], values[m + 3, row, first:]
                for y in range(ny if a or b or c or d else 0):
                    weight[y] += a * e[y] + b * f[y] + c * g[y] + d * h[y]
        for y in range(ny):
            weight[y] *= np.float32(own[y] & other[y])
