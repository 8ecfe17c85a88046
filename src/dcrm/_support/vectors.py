"""The vector operations of an iteration, each in one pass over contiguous arrays."""

import numpy as np

from dcrm._support.aligned import Array
from dcrm._support.compiling import kernel
from dcrm._support.threads import spread

# Sums run in the arrays' own type over so many values, and in float64 from there.
_BLOCK = 1024


def dot(one: Array, other: Array) -> float:
    return spread(_dot, one.size, one.size, one.ravel(), other.ravel())


def turn(p: Array, momentum: float, z: Array, r: Array, gain: float = 1.0) -> float:
    """p = momentum p + gain z. Returns r . p."""
    factors = p.dtype.type(momentum), p.dtype.type(gain)
    return spread(_turn, p.size, p.size, p.ravel(), z.ravel(), r.ravel(), factors)


def move(u: Array, p: Array, r: Array, q: Array, length: float) -> None:
    """u += length p, and r += length q."""
    spread(_move, u.size, u.size, u.ravel(), p.ravel(), r.ravel(), q.ravel(), u.dtype.type(length))


def fill(out: Array, values: Array | None) -> None:
    """With the values, or with zeros."""
    spread(_fill, out.size, out.size, out.ravel(), None if values is None else values.ravel())


def _fill(start: int, stop: int, out: Array, values: Array | None) -> None:
    out[start:stop] = 0 if values is None else values[start:stop]


def keep(values: Array, free: Array, other: Array) -> float:
    """Sets the values that are not free to zero. Returns values . other."""
    return spread(_keep, values.size, values.size, values.ravel(), free.ravel(), other.ravel())


def stretch(weights: Array, u: Array, rest: Array, other: float = 0.0) -> tuple[float, float]:
    """The sum of w (u - rest)^2, and of w times the least of that square, u^2 and (u - other)^2."""
    return _stretch(weights.ravel(), u.ravel(), rest.ravel(), float(other))


def weighted_square(weights: Array, u: Array) -> float:
    return spread(_weighted_square, u.size, u.size, weights.ravel(), u.ravel())


@kernel
def _weighted_square(start: int, stop: int, weights: Array, u: Array) -> float:
    weights, u, total = weights[start:stop], u[start:], 0.0
    for k in range(len(weights)):
        total += weights[k] * u[k] ** 2
    return total


@kernel
def _stretch(weights: Array, u: Array, rest: Array, other: float) -> tuple[float, float]:
    whole = least = 0.0
    for k in range(len(u)):
        stretched, plain, third = (u[k] - rest[k]) ** 2, u[k] ** 2, (u[k] - other) ** 2
        plain = plain if plain < third else third
        whole += weights[k] * stretched
        least += weights[k] * (stretched if stretched < plain else plain)
    return whole, least


def positive_range(values: Array) -> tuple[float, float]:
    """The greatest and the least of the values that are finite and above zero; 1 if none is."""
    high, low = _range(values.ravel())
    return (high, low) if high else (1.0, 1.0)


@kernel
def _range(values: Array) -> tuple[float, float]:
    high, low = 0.0, np.inf
    for value in values:
        if 0 < value < np.inf:
            high, low = max(high, value), min(low, value)
    return high, low


def sums_by_label(values: Array, labels: Array, count: int) -> Array:
    """For the labels from 1 to `count`."""
    sums = np.zeros(count + 1)
    _sum_runs(sums, values, labels)
    return sums[1:]


def add_by_label(values: Array, labels: Array, amounts: Array) -> None:
    spread(_add, len(values), len(values), values, labels, np.append(0.0, amounts))


@kernel
def couple(out: Array, values: Array, scale: float, rows: Array, columns: Array, *at: int) -> None:
    """A stencil's plane `at` a point, scaled, where both `rows` and `columns` are free."""
    (nx, ny, nz), step = rows.shape, at[2] - 1
    for i in range(nx):
        for j in range(ny):
            to, of, row = out[i, j], values[i, j], rows[i, j]
            other = columns[(i + at[0] - 1) % nx, (j + at[1] - 1) % ny]
            for k in range(nz - 2):
                to[k + 1] = scale * of[k + 1] * (row[k + 1] & other[np.uint64(k + at[2])])
            for k in (0, nz - 1):
                to[k] = scale * of[k] * (row[k] & other[(k + step) % nz])


@kernel
def _sum_runs(sums: Array, values: Array, labels: Array) -> None:
    label, run = labels[0], 0.0
    for k in range(len(values)):
        if labels[k] != label:
            sums[label] += run
            label, run = labels[k], 0.0
        run += values[k]
    sums[label] += run


@kernel
def _add(start: int, stop: int, values: Array, labels: Array, amounts: Array) -> None:
    values, labels = values[start:stop], labels[start:]
    for k in range(len(values)):
        values[k] += amounts[np.uint16(labels[k])]


@kernel
def _dot(start: int, stop: int, one: Array, other: Array) -> float:
    total = 0.0
    for first in range(start, stop, _BLOCK):
        a, b = one[first : min(first + _BLOCK, stop)], other[first:]
        part = one.dtype.type(0)
        for k in range(len(a)):
            part += a[k] * b[k]
        total += part
    return total


@kernel
def _turn(start: int, stop: int, p: Array, z: Array, r: Array, factors: tuple) -> float:
    (momentum, gain), total = factors, 0.0
    for first in range(start, stop, _BLOCK):
        direction, new, residual = p[first : min(first + _BLOCK, stop)], z[first:], r[first:]
        part = p.dtype.type(0)
        for k in range(len(direction)):
            value = momentum * direction[k] + gain * new[k]
            direction[k] = value
            part += value * residual[k]
        total += part
    return total


@kernel
def _move(start: int, stop: int, u: Array, p: Array, r: Array, q: Array, length: float) -> None:
    u, p, r, q = u[start:stop], p[start:], r[start:], q[start:]
    for k in range(len(u)):
        u[k] += length * p[k]
        r[k] += length * q[k]


@kernel
def _keep(start: int, stop: int, values: Array, free: Array, other: Array) -> float:
    values, free, other, total = values[start:stop], free[start:], other[start:], 0.0
    for k in range(len(values)):
        values[k] *= free[k]
        total += values[k] * other[k]
    return total
