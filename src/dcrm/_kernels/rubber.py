"""A neo-Hookean solid in plane strain: its forces, their change, and its stencil.

Nodal arrays are (2, nodes), flattened with `ny` to a row, and a cell has the index of its first
corner. `lams` and `mus` are (4, nodes): Lamé's constants at each Gauss point times its weight, and
zero where no cell is. `dcrm.physics._neo_hookean` defines the law.
"""

from typing import Any

import numpy as np

from dcrm._kernels.compiling import inlined, kernel, wide_vectors
from dcrm._kernels.elasticity import gauss

#: Cells are taken so many at a time. A fixed stride in the scratch lets the loops vectorise.
CHUNK = 128
_REAL: Any = np.float32
_ROOT_OF_HALF, _LOG_OF_TWO = int(np.float64(0.5**0.5).view(np.int64)), float(np.log(2))
Four = tuple[float, float, float, float]


@inlined
def _slopes(near: np.ndarray, far: np.ndarray, k: int, per_x: float, per_y: float) -> Four:
    """Along x at the low and the high y, and along y at the low and the high x."""
    x0, x1 = gauss((far[k] - near[k]) * per_x, (far[k + 1] - near[k + 1]) * per_x)
    y0, y1 = gauss((near[k + 1] - near[k]) * per_y, (far[k + 1] - far[k]) * per_y)
    return x0, x1, y0, y1


@inlined
def _gradients(
    out: np.ndarray, u: np.ndarray, mu: np.ndarray, first: int, count: int, ny: int, h: np.ndarray
) -> None:
    """Eight rows of `out`: `_slopes` of each component, and zero where no cell is."""
    per_x, per_y = 1 / h[0], 1 / h[1]
    for c in range(2):
        near, far, rows = u[c, first:], u[c, first + ny :], out[4 * c * CHUNK :]
        for k in range(count):
            inside = mu[k] > 0
            rows[k], rows[CHUNK + k], rows[2 * CHUNK + k], rows[3 * CHUNK + k] = _slopes(
                near, far, k, per_x * inside, per_y * inside
            )


@inlined
def _at_point(rows: np.ndarray, q: int) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """The rows for xx, xy, yx and yy. Points are ordered as corners are."""
    x, y = q % 2 * CHUNK, (2 + q // 2) * CHUNK
    return rows[x:], rows[y:], rows[4 * CHUNK + x :], rows[4 * CHUNK + y :]


@inlined
def _subtract(
    out: np.ndarray, stress: np.ndarray, first: int, count: int, ny: int, h: np.ndarray
) -> None:
    """The transpose of `_gradients`, from four rows of `stress` for each point."""
    per_x, per_y, edges = 1 / h[0], 1 / h[1], stress[16 * CHUNK :]
    for c in range(2):
        own = stress[2 * c * CHUNK :]
        for k in range(count):
            x0, x1 = own[k] + own[8 * CHUNK + k], own[4 * CHUNK + k] + own[12 * CHUNK + k]
            y0 = own[CHUNK + k] + own[5 * CHUNK + k]
            y1 = own[9 * CHUNK + k] + own[13 * CHUNK + k]
            south, north = gauss(x0 * per_x, x1 * per_x)
            west, east = gauss(y0 * per_y, y1 * per_y)
            edges[k], edges[CHUNK + k] = south + west, north - west
            edges[2 * CHUNK + k], edges[3 * CHUNK + k] = east - south, -north - east
        for corner in range(4):
            row, part = out[c, first + corner // 2 * ny + corner % 2 :], edges[corner * CHUNK :]
            for k in range(count):
                row[k] += part[k]


@inlined
def _less_log(s: float) -> float:
    """s - ln(1 + s), without cancelling. The library's logarithm would not vectorise."""
    bits: Any = np.float64(1 + s).view(np.int64)
    power = (bits - _ROOT_OF_HALF) >> 52
    rest = s if power == 0 else np.int64(bits - (power << 52)).view(np.float64) - 1
    z = rest / (2 + rest)
    x = z * z
    tail = 1 / 13 + x * (1 / 15 + x * (1 / 17 + x * (1 / 19 + x * (1 / 21))))
    series = 1 / 3 + x * (1 / 5 + x * (1 / 7 + x * (1 / 9 + x * (1 / 11 + x * tail))))
    leading = s * z if power == 0 else s - 2 * z - np.int32(power) * _LOG_OF_TWO
    return leading - 2 * z * x * series


@kernel
def forces(
    out: np.ndarray,
    u: np.ndarray,
    lams: np.ndarray,
    mus: np.ndarray,
    ny: int,
    h: np.ndarray,
    scratch: np.ndarray,
) -> float:
    """out -= the inner forces. Returns their energy, or infinity if a cell is inside out."""
    wide_vectors()
    energy, inverted = 0.0, 0
    cells, stress = u.shape[1] - ny - 1, scratch[16 * CHUNK :]
    for first in range(0, cells, CHUNK):
        count = min(CHUNK, cells - first)
        _gradients(scratch, u, mus[0, first:], first, count, ny, h)
        for q in range(4):
            (xx, xy, yx, yy), own = _at_point(scratch, q), stress[4 * q * CHUNK :]
            lam, mu = lams[q, first:], mus[q, first:]
            for k in range(count):
                a, b, c, d, m, half = xx[k], xy[k], yx[k], yy[k], mu[k], lam[k] / 2
                excess = a * d - b * c
                s = a + d + excess
                swelling = s * ((m + half) / (1 + s) + half)
                energy += m * ((a * a + b * b + c * c + d * d) / 2 - excess) + half / 2 * s * s
                own[k], own[3 * CHUNK + k] = (
                    m * (a - d) + swelling * (1 + d),
                    m * (d - a) + swelling * (1 + a),
                )
                own[CHUNK + k] = m * (b + c) - swelling * c
                own[2 * CHUNK + k] = m * (b + c) - swelling * b
                energy += (m + half) * _less_log(s)
                inverted += not s > -1
        _subtract(out, stress, first, count, ny, h)
    return np.inf if inverted else energy


@kernel
def changes(
    out: np.ndarray,
    step: np.ndarray,
    u: np.ndarray,
    lams: np.ndarray,
    mus: np.ndarray,
    ny: int,
    h: np.ndarray,
    scratch: np.ndarray,
) -> None:
    """out -= the Hessian at u, times the step."""
    wide_vectors()
    cells, moved, stress = u.shape[1] - ny - 1, scratch[8 * CHUNK :], scratch[16 * CHUNK :]
    for first in range(0, cells, CHUNK):
        count = min(CHUNK, cells - first)
        _gradients(scratch, u, mus[0, first:], first, count, ny, h)
        _gradients(moved, step, mus[0, first:], first, count, ny, h)
        for q in range(4):
            (xx, xy, yx, yy), (dxx, dxy, dyx, dyy) = _at_point(scratch, q), _at_point(moved, q)
            lam, mu, own = lams[q, first:], mus[q, first:], stress[4 * q * CHUNK :]
            for k in range(count):
                a, b, c, d, m, half = 1 + xx[k], xy[k], yx[k], 1 + yy[k], mu[k], lam[k] / 2
                e, f, g, i = dxx[k], dxy[k], dyx[k], dyy[k]
                volume = a * d - b * c
                inverse = 1 / volume
                slope = half * volume - (m + half) * inverse
                push = ((m + half) * inverse * inverse + half) * (d * e - c * f - b * g + a * i)
                own[k], own[3 * CHUNK + k] = (
                    m * e + push * d + slope * i,
                    m * i + push * a + slope * e,
                )
                own[CHUNK + k] = m * f - push * c - slope * g
                own[2 * CHUNK + k] = m * g - push * b - slope * f
        _subtract(out, stress, first, count, ny, h)


@kernel
def stencil(
    planes: tuple[np.ndarray, ...],
    terms: np.ndarray,
    tables: np.ndarray,
    shapes: np.ndarray,
    u: np.ndarray,
    lams: np.ndarray,
    mus: np.ndarray,
    ny: int,
    h: np.ndarray,
    scale: float,
    scratch: np.ndarray,
) -> None:
    """Adds the convex Hessian, times `scale`, to the planes.

    A term is a plane, two corners and two components. Its row of `tables` weighs, at each point, mu
    if the components are equal and g'(J) if not. `shapes` are the slopes of the corners' functions.
    """
    wide_vectors()
    single = scratch[8 * CHUNK :].view(np.float32)
    bulk, factors = single[12 * CHUNK :], single[4 * CHUNK :]
    for i in range(u.shape[1] // ny - 1):
        for j in range(0, ny - 1, CHUNK):
            first, count = i * ny + j, min(CHUNK, ny - 1 - j)
            _gradients(scratch, u, mus[0, first:], first, count, ny, h)
            for q in range(4):
                xx, xy, yx, yy = _at_point(scratch, q)
                lam, mu, own = lams[q, first:], mus[q, first:], factors[q * CHUNK :]
                for k in range(count):
                    a, b, c, d = _REAL(1 + xx[k]), _REAL(xy[k]), _REAL(yx[k]), _REAL(1 + yy[k])
                    m, half = _REAL(mu[k] * scale), _REAL(lam[k] * scale / 2)
                    volume = a * d - b * c
                    inverse = _REAL(1) / volume
                    root = np.sqrt(abs((m + half) * inverse * inverse + half))
                    single[k], single[CHUNK + k] = root * d, -root * c
                    single[2 * CHUNK + k], single[3 * CHUNK + k] = -root * b, root * a
                    slope = min(max(half * volume - (m + half) * inverse, -m), m)
                    own[k], own[4 * CHUNK + k] = m, slope
                for index in range(8):
                    row, source = bulk[(4 * index + q) * CHUNK :], single[index % 2 * 2 * CHUNK :]
                    along_x, along_y = shapes[0, q, index // 2], shapes[1, q, index // 2]
                    for k in range(count):
                        row[k] = along_x * source[k] + along_y * source[CHUNK + k]
            for t in range(len(terms)):
                a, b, c, d = terms[t, 1], terms[t, 2], terms[t, 3], terms[t, 4]
                out = planes[terms[t, 0]][i + a // 2, 0, j + a % 2 :]
                left, right = bulk[4 * (2 * a + c) * CHUNK :], bulk[4 * (2 * b + d) * CHUNK :]
                own = factors[4 * (c != d) * CHUNK :]
                w0, w1, w2, w3 = tables[t, 0], tables[t, 1], tables[t, 2], tables[t, 3]
                for k in range(count):
                    total = w0 * own[k] + w1 * own[CHUNK + k]
                    total += w2 * own[2 * CHUNK + k] + w3 * own[3 * CHUNK + k]
                    total += left[k] * right[k] + left[CHUNK + k] * right[CHUNK + k]
                    total += left[2 * CHUNK + k] * right[2 * CHUNK + k]
                    out[k] += total + left[3 * CHUNK + k] * right[3 * CHUNK + k]


@kernel
def release(planes: tuple[np.ndarray, ...], terms: np.ndarray, fixed: np.ndarray) -> None:
    """Clears the weights from and to the values that `fixed` lists by component, x and y."""
    for t in range(len(terms)):
        plane, a, b = planes[terms[t, 0]], terms[t, 1], terms[t, 2]
        i, j = b // 2 - a // 2, b % 2 - a % 2
        for n in range(len(fixed)):
            own, x, y = fixed[n, 0], fixed[n, 1], fixed[n, 2]
            if own == terms[t, 3]:
                plane[x, 0, y] = 0
            if own == terms[t, 4] and x >= i and y >= j:
                plane[x - i, 0, y - j] = 0


@kernel
def stresses(
    out: np.ndarray,
    u: np.ndarray,
    lams: np.ndarray,
    mus: np.ndarray,
    ny: int,
    h: np.ndarray,
    per_weight: float,
    scratch: np.ndarray,
) -> None:
    """Adds Cauchy's xx, yy, xy and zz at each cell's centre to its corners."""
    cells, own = u.shape[1] - ny - 1, scratch[8 * CHUNK :]
    for first in range(0, cells, CHUNK):
        count = min(CHUNK, cells - first)
        _gradients(scratch, u, mus[0, first:], first, count, ny, h)
        for k in range(count):
            a, b = scratch[k] + scratch[CHUNK + k], scratch[2 * CHUNK + k] + scratch[3 * CHUNK + k]
            c = scratch[4 * CHUNK + k] + scratch[5 * CHUNK + k]
            d = scratch[6 * CHUNK + k] + scratch[7 * CHUNK + k]
            a, b, c, d, n = a / 2, b / 2, c / 2, d / 2, np.uint64(first + k)
            s = a + d + a * d - b * c
            share = per_weight / (1 + s)
            mu = (mus[0, n] + mus[1, n] + mus[2, n] + mus[3, n]) * share
            pressure = (lams[0, n] + lams[1, n] + lams[2, n] + lams[3, n]) * share * s * (1 + s / 2)
            own[k] = mu * (2 * a + a * a + b * b) + pressure
            own[CHUNK + k] = mu * (2 * d + c * c + d * d) + pressure
            own[2 * CHUNK + k], own[3 * CHUNK + k] = mu * (b + c + a * c + b * d), pressure
        for index in range(16):
            row = out[index // 4, first + index % 4 // 2 * ny + index % 2 :]
            part = own[index // 4 * CHUNK :]
            for k in range(count):
                row[k] += part[k]
