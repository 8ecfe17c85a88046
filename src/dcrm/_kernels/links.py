"""The five- or seven-point operator of a network of conductances.

Arrays here are (nx, ny, nz), and a plane is (nx, 1, ny). Each link joins a node to the next along
its axis, and the last to the first, with zero unless the axis is periodic.
"""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from dcrm._kernels.compiling import inlined, inner, kernel, wide_vectors
from dcrm._kernels.memory import aligned
from dcrm._kernels.threads import spread

_RUN = 4096
Conductances = tuple[np.ndarray, np.ndarray, np.ndarray]


def in_three(values: Sequence[object], middle: object) -> tuple:
    """Something for each axis of a plane or a volume, as for a volume."""
    return tuple(values) if len(values) == 3 else (values[0], middle, values[1])


def as_volume(values: np.ndarray, dim: int) -> np.ndarray:
    return values.reshape(in_three(values.shape[-dim:], 1))


@lru_cache(maxsize=64)
def constant(value: float, length: int, dtype: np.dtype) -> np.ndarray:
    """One long row, which `relax` takes for a whole array of that value."""
    row = aligned((1, 1, max(length, _RUN)), dtype)
    row[...] = value
    return row


def relax(
    out: np.ndarray,
    start: np.ndarray,
    u: np.ndarray,
    links: Conductances,
    ground: np.ndarray,
    scale: np.ndarray,
    weight: float = 1.0,
    keep: float = 0.0,
) -> float:
    """out = keep u + weight scale (start - A u), in the type of `out`. Returns u . out.

    It works from differences, so that no digit is lost inside a good conductor.
    """
    factors = out.dtype.type(weight), out.dtype.type(keep)
    return spread(_relax, len(u), u.size, out, start, u, links, ground, scale, *factors)


def batch_defect(
    start: np.ndarray, u: np.ndarray, ground: np.ndarray, *links: np.ndarray
) -> np.ndarray:
    """start - A u for arrays of (N or 1, 1, *grid); `start` may be one number."""
    dim, kind, length = len(links), u.dtype, u.shape[-1]
    if not start.ndim:
        start = np.full_like(u[:1], start)
    arrays = [
        np.require(a, kind, ["C", "W"]).reshape(len(a), *in_three(u.shape[2:], 1))
        for a in (start, u, ground, *in_three(links, ground))
    ]
    out = np.empty((max(map(len, arrays)), *arrays[1].shape[1:]), kind)
    for n, result in enumerate(out):
        given, own, leak, *conductances = (values[n % len(values)] for values in arrays)
        relax(
            result,
            given,
            own,
            in_three(conductances, None),
            leak,
            constant(1, length, np.dtype(bool)),
        )
    return out.reshape(-1, 1, *u.shape[-dim:])


def energy(u: np.ndarray, links: Conductances, drops: Sequence[np.ndarray] | None = None) -> float:
    """The sum of conductance times fall squared, in float64. `drops` add to each axis' falls."""
    drops = drops or [np.zeros(count) for count in u.shape]
    return spread(_energy, len(u), u.size, u, *links, *drops)


def driven_residual(
    out: np.ndarray,
    u: np.ndarray,
    links: Conductances,
    free: np.ndarray,
    drops: Sequence[np.ndarray],
) -> None:
    """The net flow into each free node, in float64 whatever the types, with `drops` as above."""
    spread(_driven, len(u), u.size, out, u, *links, free, *drops)


def write_stencil(
    links: Conductances, free: np.ndarray, scale: float, dim: int, *planes: np.ndarray
) -> None:
    """The diagonal and each axis' weight ahead, on the free nodes alone, times `scale`."""
    spread(_stencil, len(free), free.size, *links, free, scale, dim == 3, *planes)


@inlined
def at(index: int) -> int:
    """Unsigned, so that the index needs no test for wrapping round, and the loop vectorises."""
    return np.uint64(index)  # type: ignore[return-value]


@inlined
def row_of(values: np.ndarray, i: int, j: int) -> tuple[int, int]:
    """The index of a row, in an array that may hold one row for all."""
    return min(i, values.shape[0] - 1), min(j, values.shape[1] - 1)


@inner
def relax_rows(
    i: int,
    first: int,
    stop: int,
    outs: np.ndarray,
    starts: np.ndarray,
    u: np.ndarray,
    links: Conductances,
    grounds: np.ndarray,
    scales: np.ndarray,
    weight: float,
    keep: float,
) -> float:
    """`relax`, on some rows of one plane, as runs of nodes whose neighbours lie at fixed offsets.

    A row is three runs, since its ends wrap round. Where those links are zero, many rows are one.
    """
    wide_vectors()
    (nx, ny, nz), size, real, total = u.shape, u.size, outs.dtype.type, 0.0
    out, v, gx, gy, gz = (
        outs.reshape(size),
        u.reshape(size),
        links[0].reshape(size),
        links[1].reshape(size),
        links[2].reshape(size),
    )
    start, ground, scale = (
        starts.reshape(starts.size),
        grounds.reshape(grounds.size),
        scales.reshape(scales.size),
    )
    plane, wraps = ny * nz, False
    for j in range(max(0, first - 1), stop):
        wraps |= links[2][i, j, nz - 1] != 0
    to_west, to_east = -plane if i else size - plane, plane if i < nx - 1 else plane - size
    j, k = first, 0
    while j < stop:
        place, to_back, to_ahead = i * plane + j * nz + k, -1, 1
        to_south, to_north = -nz if j else plane - nz, nz if j < ny - 1 else nz - plane
        if not wraps and 0 < j < ny - 1 and nz <= _RUN:
            rows = min(stop - j, ny - 1 - j, _RUN // nz)
            count, j = rows * nz, j + rows
        else:
            count = min(_RUN, nz - 1 - k) if 0 < k < nz - 1 else 1
            to_back, to_ahead = -1 if k else nz - 1, 1 if k < nz - 1 else 1 - nz
            j, k = (j, k + count) if k + count < nz else (j + 1, 0)
        given, leak, scaled = (
            place * (len(start) == size),
            place * (len(ground) == size),
            place * (len(scale) == size),
        )
        part = real(0)
        for n in range(count):
            p = place + n
            here = real(v[at(p)])
            rest = start[at(given + n)] - ground[at(leak + n)] * here
            rest += gx[at(p + to_west)] * (v[at(p + to_west)] - here)
            rest += gx[at(p)] * (v[at(p + to_east)] - here)
            if ny > 1:
                rest += gy[at(p + to_south)] * (v[at(p + to_south)] - here)
                rest += gy[at(p)] * (v[at(p + to_north)] - here)
            rest += gz[at(p + to_back)] * (v[at(p + to_back)] - here)
            rest += gz[at(p)] * (v[at(p + to_ahead)] - here)
            value = keep * here + weight * real(scale[at(scaled + n)]) * rest
            out[at(p)] = value
            part += here * value
        total += part
    return total


@kernel
def _relax(
    first: int,
    stop: int,
    outs: np.ndarray,
    starts: np.ndarray,
    u: np.ndarray,
    links: Conductances,
    grounds: np.ndarray,
    scales: np.ndarray,
    weight: float,
    keep: float,
) -> float:
    wide_vectors()
    total = 0.0
    for i in range(first, stop):
        total += relax_rows(i, 0, u.shape[1], outs, starts, u, links, grounds, scales, weight, keep)
    return total


@kernel
def _energy(
    first: int,
    stop: int,
    u: np.ndarray,
    gx: np.ndarray,
    gy: np.ndarray,
    gz: np.ndarray,
    drop_x: np.ndarray,
    drop_y: np.ndarray,
    drop_z: np.ndarray,
) -> float:
    (nx, ny, nz), total = u.shape, 0.0
    for i in range(first, stop):
        for j in range(ny):
            own, east, north = u[i, j], u[i + 1 - nx, j], u[i, j + 1 - ny]
            to_east, to_north, to_next, dx, dy = gx[i, j], gy[i, j], gz[i, j], drop_x[i], drop_y[j]
            part = to_next[nz - 1] * (np.float64(own[nz - 1]) - own[0] + drop_z[nz - 1]) ** 2
            for k in range(nz):
                here = np.float64(own[k])
                part += to_east[k] * (here - east[k] + dx) ** 2
                part += to_north[k] * (here - north[k] + dy) ** 2
            for k in range(nz - 1):
                part += to_next[k] * (np.float64(own[k]) - own[k + 1] + drop_z[k]) ** 2
            total += part
    return total


@kernel
def _stencil(
    first: int,
    stop: int,
    gx: np.ndarray,
    gy: np.ndarray,
    gz: np.ndarray,
    frees: np.ndarray,
    scale: float,
    volume: bool,
    centres: np.ndarray,
    xs: np.ndarray,
    ys: np.ndarray,
    zs: np.ndarray,
) -> float:
    nx, ny, nz = frees.shape
    for i in range(first, stop):
        for j in range(ny):
            free, along, centre, z = frees[i, j], gz[i, j], centres[i, j], zs[i, j]
            west, east, south, north = gx[i - 1, j], gx[i, j], gy[i, j - 1], gy[i, j]
            for k in range(nz):
                centre[k] = scale * free[k] * (west[k] + east[k] + south[k] + north[k] + along[k])
            for k in range(nz - 1):
                centre[k + 1] += scale * free[k + 1] * along[k]
            centre[0] += scale * free[0] * along[nz - 1]
            for k in range(nz - 1):
                z[k] = -scale * along[k] * (free[k] & free[k + 1])
            z[nz - 1] = -scale * along[nz - 1] * (free[nz - 1] & free[0])
            for axis in range(1 + volume):
                out, link = (ys[i, j], north) if axis else (xs[i, j], east)
                ahead = frees[i, j + 1 - ny] if axis else frees[i + 1 - nx, j]
                for k in range(nz):
                    out[k] = -scale * link[k] * (free[k] & ahead[k])
    return 0.0


@kernel
def _driven(
    first: int,
    stop: int,
    outs: np.ndarray,
    u: np.ndarray,
    gx: np.ndarray,
    gy: np.ndarray,
    gz: np.ndarray,
    frees: np.ndarray,
    drop_x: np.ndarray,
    drop_y: np.ndarray,
    drop_z: np.ndarray,
) -> float:
    nx, ny, nz = u.shape
    for i in range(first, stop):
        for j in range(ny):
            out, own, free, to_next = outs[i, j], u[i, j], frees[i, j], gz[i, j]
            west, east, to_west, to_east = u[i - 1, j], u[i + 1 - nx, j], gx[i - 1, j], gx[i, j]
            south, north, to_south, to_north = u[i, j - 1], u[i, j + 1 - ny], gy[i, j - 1], gy[i, j]
            from_west, on_east, from_south, on_north = (
                drop_x[i - 1],
                drop_x[i],
                drop_y[j - 1],
                drop_y[j],
            )
            for end in range(2):  # first the nodes between the ends, which need no wrapping round
                for n in range(min(nz, 2) if end else nz - 2):
                    k = n * (nz - 1) if end else n + 1
                    behind, ahead = ((k + nz - 1) % nz, (k + 1) % nz) if end else (n, n + 2)
                    here = np.float64(own[k])
                    flow = to_west[k] * (west[k] - here + from_west)
                    flow += to_east[k] * (east[k] - here - on_east)
                    flow += to_south[k] * (south[k] - here + from_south)
                    flow += to_north[k] * (north[k] - here - on_north)
                    flow += to_next[behind] * (own[behind] - here + drop_z[behind])
                    out[k] = free[k] * (flow + to_next[k] * (own[ahead] - here - drop_z[k]))
    return 0.0
