"""The five- or seven-point operator of a network of conductances.

Arrays here are (nx, ny, nz), and a plane is (nx, 1, ny). Each link joins a node to the next along
its axis, and the last to the first, with zero unless the axis is periodic.
"""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from dcrm._support.aligned import Array, aligned
from dcrm._support.compiling import inlined, inner, kernel, wide_vectors
from dcrm._support.threads import spread

_RUN = 4096
Conductances = tuple[Array, Array, Array]
#: For each axis, what the potential falls by along each layer of links, beside the fall of u.
Drops = tuple[Array, ...]


def in_three(values: Sequence[object], middle: object) -> tuple:
    """Something for each axis of a plane or a volume, as for a volume."""
    return tuple(values) if len(values) == 3 else (values[0], middle, values[1])


def as_volume(values: Array, dim: int) -> Array:
    return values.reshape(in_three(values.shape[-dim:], 1))


@lru_cache(maxsize=64)
def constant(value: float, length: int, dtype: np.dtype) -> Array:
    """One long row, which `relax_rows` takes for a whole array of that value."""
    row = aligned((1, 1, max(length, _RUN)), dtype)
    row[...] = value
    return row


def defect(
    out: Array, start: Array, u: Array, links: Conductances, ground: Array, free: Array
) -> float:
    """out = start - A u where free, in the type of `out`. Returns u . out.

    It works from differences, so that no digit is lost inside a good conductor.
    """
    return spread(_defect, len(u), u.size, (out, start, u), (links, ground, free))


def batch_defect(start: Array, u: Array, ground: Array, *links: Array) -> Array:
    """start - A u for arrays of (N or 1, 1, *grid); `start` may be one number."""
    dim, kind, everywhere = len(links), u.dtype, constant(1, u.shape[-1], np.dtype(bool))
    if not start.ndim:
        start = np.full_like(u[:1], start)
    arrays = [
        np.require(a, kind, ["C", "W"]).reshape(len(a), *in_three(u.shape[2:], 1))
        for a in (start, u, ground, *in_three(links, ground))
    ]
    out = np.empty((max(map(len, arrays)), *arrays[1].shape[1:]), kind)
    for n, result in enumerate(out):
        given, field, leak, *conductances = (values[n % len(values)] for values in arrays)
        defect(result, given, field, tuple(conductances), leak, everywhere)
    return out.reshape(-1, 1, *u.shape[-dim:])


def energy(u: Array, links: Conductances, drops: Drops | None = None) -> float:
    """The sum of conductance times fall squared, in float64."""
    return spread(_energy, len(u), u.size, u, links, drops or tuple(map(np.zeros, u.shape)))


@inlined
def links_of_row(links: Conductances, i: int, j: int) -> tuple[Array, Array, Array, Array, Array]:
    """To the west, east, south and north of a row of nodes, and along it."""
    return links[0][i - 1, j], links[0][i, j], links[1][i, j - 1], links[1][i, j], links[2][i, j]


@inlined
def at(offset: int, k: int) -> int:
    """Unsigned, so that the index needs no test for wrapping round, and the loop vectorises."""
    return np.uint64(offset + k)  # type: ignore[return-value]


@inlined
def row_of(values: Array, i: int, j: int) -> tuple[int, int]:
    """Its index, in an array that may hold one row for all."""
    return min(i, values.shape[0] - 1), min(j, values.shape[1] - 1)


@inner
def relax_rows(rows: tuple, vectors: tuple, operator: tuple, weight: float, keep: float) -> float:
    """out = keep u + weight scale (start - A u), on the rows from `first` to `stop` of plane i.

    It goes by runs of nodes whose neighbours lie at fixed offsets. A row is three runs, since its
    ends wrap round. Where those links are zero, many rows are one. Returns u . out.
    """
    wide_vectors()
    (i, first, stop), (outs, starts, u), (links, grounds, scales) = rows, vectors, operator
    (nx, ny, nz), size, real, total = u.shape, u.size, outs.dtype.type, 0.0
    out, v, start = outs.reshape(size), u.reshape(size), starts.reshape(starts.size)
    gx, gy, gz = links[0].reshape(size), links[1].reshape(size), links[2].reshape(size)
    ground, scale = grounds.reshape(grounds.size), scales.reshape(scales.size)
    plane, wraps = ny * nz, False
    for j in range(max(0, first - 1), stop):
        wraps |= links[2][i, j, nz - 1] != 0
    to_west, to_east = -plane if i else size - plane, plane if i < nx - 1 else plane - size
    j, k = first, 0
    while j < stop:
        place, to_back, to_ahead = i * plane + j * nz + k, -1, 1
        to_south, to_north = -nz if j else plane - nz, nz if j < ny - 1 else nz - plane
        if not wraps and 0 < j < ny - 1 and nz <= _RUN:
            many = min(stop - j, ny - 1 - j, _RUN // nz)
            count, j = many * nz, j + many
        else:
            count = min(_RUN, nz - 1 - k) if 0 < k < nz - 1 else 1
            to_back, to_ahead = -1 if k else nz - 1, 1 if k < nz - 1 else 1 - nz
            j, k = (j, k + count) if k + count < nz else (j + 1, 0)
        given, leak = place * (len(start) == size), place * (len(ground) == size)
        scaled = place * (len(scale) == size)
        part = real(0)
        for n in range(count):
            p = place + n
            here = real(v[at(p, 0)])
            rest = start[at(given, n)] - ground[at(leak, n)] * here
            rest += gx[at(p, to_west)] * (v[at(p, to_west)] - here)
            rest += gx[at(p, 0)] * (v[at(p, to_east)] - here)
            if ny > 1:
                rest += gy[at(p, to_south)] * (v[at(p, to_south)] - here)
                rest += gy[at(p, 0)] * (v[at(p, to_north)] - here)
            rest += gz[at(p, to_back)] * (v[at(p, to_back)] - here)
            rest += gz[at(p, 0)] * (v[at(p, to_ahead)] - here)
            value = keep * here + weight * real(scale[at(scaled, n)]) * rest
            out[at(p, 0)] = value
            part += here * value
        total += part
    return total


@kernel
def _defect(first: int, stop: int, vectors: tuple, operator: tuple) -> float:
    wide_vectors()
    ny, real, total = vectors[0].shape[1], vectors[0].dtype.type, 0.0
    for i in range(first, stop):
        total += relax_rows((i, np.int64(0), ny), vectors, operator, real(1), real(0))
    return total


@kernel
def _energy(first: int, stop: int, u: Array, links: Conductances, drops: Drops) -> float:
    (nx, ny, nz), (gx, gy, gz), (drop_x, drop_y, drop_z), total = u.shape, links, drops, 0.0
    for i in range(first, stop):
        for j in range(ny):
            line, east, north = u[i, j], u[i + 1 - nx, j], u[i, j + 1 - ny]
            to_east, to_north, to_next, dx, dy = gx[i, j], gy[i, j], gz[i, j], drop_x[i], drop_y[j]
            part = to_next[nz - 1] * (np.float64(line[nz - 1]) - line[0] + drop_z[nz - 1]) ** 2
            for k in range(nz):
                here = np.float64(line[k])
                part += to_east[k] * (here - east[k] + dx) ** 2
                part += to_north[k] * (here - north[k] + dy) ** 2
            for k in range(nz - 1):
                part += to_next[k] * (np.float64(line[k]) - line[k + 1] + drop_z[k]) ** 2
            total += part
    return total


@kernel
def stencil(
    first: int, stop: int, planes: tuple, links: Conductances, frees: Array, scale: float, dim: int
) -> None:
    """The diagonal and each axis' weight ahead, on the free nodes alone, times `scale`."""
    (nx, ny, nz), (centres, xs, ys, zs) = frees.shape, planes
    for i in range(first, stop):
        for j in range(ny):
            free, centre, z = frees[i, j], centres[i, j], zs[i, j]
            west, east, south, north, along = links_of_row(links, i, j)
            for k in range(nz):
                centre[k] = scale * free[k] * (west[k] + east[k] + south[k] + north[k] + along[k])
            for k in range(nz - 1):
                centre[k + 1] += scale * free[k + 1] * along[k]
            centre[0] += scale * free[0] * along[nz - 1]
            for k in range(nz - 1):
                z[k] = -scale * along[k] * (free[k] & free[k + 1])
            z[nz - 1] = -scale * along[nz - 1] * (free[nz - 1] & free[0])
            for axis in range(dim - 1):
                out, link = (ys[i, j], north) if axis else (xs[i, j], east)
                ahead = frees[i, j + 1 - ny] if axis else frees[i + 1 - nx, j]
                for k in range(nz):
                    out[k] = -scale * link[k] * (free[k] & ahead[k])


@kernel
def driven_residual(
    first: int, stop: int, outs: Array, u: Array, links: Conductances, frees: Array, drops: Drops
) -> None:
    """The net flow into each free node, in float64 whatever the types."""
    (nx, ny, nz), (drop_x, drop_y, drop_z) = u.shape, drops
    for i in range(first, stop):
        for j in range(ny):
            out, line, free = outs[i, j], u[i, j], frees[i, j]
            west, east, south, north = u[i - 1, j], u[i + 1 - nx, j], u[i, j - 1], u[i, j + 1 - ny]
            to_west, to_east, to_south, to_north, to_next = links_of_row(links, i, j)
            for end in range(2):  # first the nodes between the ends, which need no wrapping round
                for n in range(min(nz, 2) if end else nz - 2):
                    k = n * (nz - 1) if end else n + 1
                    behind, ahead = ((k + nz - 1) % nz, (k + 1) % nz) if end else (n, n + 2)
                    here = np.float64(line[k])
                    flow = to_west[k] * (west[k] - here + drop_x[i - 1])
                    flow += to_east[k] * (east[k] - here - drop_x[i])
                    flow += to_south[k] * (south[k] - here + drop_y[j - 1])
                    flow += to_north[k] * (north[k] - here - drop_y[j])
                    flow += to_next[behind] * (line[behind] - here + drop_z[behind])
                    out[k] = free[k] * (flow + to_next[k] * (line[ahead] - here - drop_z[k]))


@kernel
def flux(
    first: int, stop: int, outs: tuple, u: Array, links: Conductances, cells: Array, factors: tuple
) -> None:
    """Each axis' factor times the flow along a node's two links, over its number of `cells`."""
    (nx, ny, nz), (fx, fy, fz) = u.shape, factors
    for i in range(first, stop):
        for j in range(ny):
            line, count, x, y, z = u[i, j], cells[i, j], outs[0][i, j], outs[1][i, j], outs[2][i, j]
            west, east, south, north = u[i - 1, j], u[i + 1 - nx, j], u[i, j - 1], u[i, j + 1 - ny]
            to_west, to_east, to_south, to_north, along = links_of_row(links, i, j)
            z[nz - 1] = along[nz - 1] * (line[nz - 1] - line[0])
            for k in range(nz - 1):
                z[k] = along[k] * (line[k] - line[k + 1])
            x[0] = z[nz - 1]  # for the moment, the flow that arrives along the row
            for k in range(nz - 1):
                x[k + 1] = z[k]
            for k in range(nz):
                z[k] = fz * (z[k] + x[k]) / max(count[k], 1)
            for k in range(nz if fy else 0):
                flow = to_south[k] * (south[k] - line[k]) + to_north[k] * (line[k] - north[k])
                y[k] = fy * flow / max(count[k], 1)
            for k in range(nz):
                flow = to_west[k] * (west[k] - line[k]) + to_east[k] * (line[k] - east[k])
                x[k] = fx * flow / max(count[k], 1)
