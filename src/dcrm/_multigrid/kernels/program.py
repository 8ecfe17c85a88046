"""Lists of loops over one block of float32, run by a single compiled call.

A multigrid cycle is hundreds of short loops, and calling each from Python would cost more than it
does. Here an array is just its offset in the block, so a neighbour is another offset, and one set
of loops serves any number of axes and components.
"""

from itertools import groupby
from typing import Any

import numpy as np

from dcrm._grid.kernels.links import at
from dcrm._support.aligned import Array
from dcrm._support.compiling import inlined, inner, kernel
from dcrm._support.threads import WORTHWHILE, spread

DEFECT, SCALE, COPY, RESTRICT, PROLONG, INTERPOLATE, GALERKIN, GATE = range(8)
SWEEP, INVERT, CHEBYSHEV = range(8, 11)
#: `DEFECT` takes its terms in groups of so many.
GROUP = 5
# Loops run over so many values at a time, so that what they write stays in the first cache.
_CHUNK = 512
# Below 2, a sweep lowers the energy whatever the operator, so a cycle of such sweeps is positive.
_STABLE = 1.9
_REAL: Any = np.float32
# Where a step's later words stand, after the arrays that `_four` reads. A transfer's:
_COARSE_STRIDE, _FINE_STRIDE, _LAYERS, _WIDTH, _FINE_LAYERS, _ADDS = range(4, 10)
# An interpolation's, with the weights from the last on:
_ROTATIONS, _BLEND, _WEIGHTS = range(4, 7)
# A gate's, likewise:
_NETWORK, _HIDDEN, _AXES, _SHARED, _SHARES, _BESIDE = range(8, 14)


class Program:
    def __init__(self) -> None:
        self._steps: list[tuple[int, list[int]]] = []
        self._batches: list[tuple[int, int, Array]] = []

    def add(self, operation: int, length: int, *arguments: int, size: int | None = None) -> None:
        """Threads may share out `range(length)`. `size` is the number of values in all."""
        self._steps.append((length if size is None else size, [operation, length, *arguments]))

    def __call__(self, block: Array) -> None:
        if not self._batches:
            for large, steps in groupby(self._steps, lambda step: step[0] >= WORTHWHILE):
                # A large step runs on its own, since threads must finish one before the next.
                for batch in [[step] for step in steps] if large else [list(steps)]:
                    code = [word for _, words in batch for word in (len(words), *words)]
                    self._batches.append((large * batch[0][0], 64 if large else 1, np.array(code)))
        for size, parts, compiled in self._batches:
            spread(_run, parts, size, parts, block, compiled)


@kernel
def _run(first: int, last: int, parts: int, block: Array, code: Array) -> None:
    word = 0
    while word < len(code):
        operation, length = code[word + 1], code[word + 2]
        words = code[word + 3 : word + 1 + code[word]]
        start, stop = length * first // parts, length * last // parts
        word += 1 + code[word]
        if operation == SCALE:
            _scale(block, start, stop, words)
        elif operation == COPY:
            _copy(block, start, stop, words)
        elif operation == RESTRICT:
            _restrict(block, start, stop, words)
        elif operation == PROLONG:
            _prolong(block, start, stop, words)
        elif operation == GALERKIN:
            _galerkin(block, start, stop, words)
        elif operation == SWEEP:
            _sweep(block, length, words)
        elif operation == CHEBYSHEV:
            _chebyshev(block, start, stop, words)
        elif operation == INVERT:
            _invert(block, words[0] + start, start, stop - start, words[1:])
        else:
            for chunk in range(start, stop, _CHUNK):
                count = min(_CHUNK, stop - chunk)
                if operation == DEFECT:
                    _defect(block, chunk, count, words)
                elif operation == INTERPOLATE:
                    _interpolate(block, chunk, count, words)
                else:
                    _gate(block, chunk, count, words)


@inlined
def _four(words: Array, first: int) -> tuple[int, int, int, int]:
    """The places of four arrays, from their value `first` on."""
    return words[0] + first, words[1] + first, words[2] + first, words[3] + first


@inner
def _defect(m: Array, first: int, count: int, words: Array) -> None:
    """out, start, and then pairs of weight and value: out = start - the sum of their products."""
    out, start = words[0] + first, words[1] + first
    for word in range(2, len(words), 2 * GROUP):
        w = words[word:]
        a, b, c, d, e = w[0] + first, w[2] + first, w[4] + first, w[6] + first, w[8] + first
        u, v, x, y, z = w[1] + first, w[3] + first, w[5] + first, w[7] + first, w[9] + first
        if word == 2:
            for k in range(count):
                m[at(out, k)] = m[at(start, k)]
        for k in range(count):
            total = m[at(a, k)] * m[at(u, k)] + m[at(b, k)] * m[at(v, k)]
            total += m[at(c, k)] * m[at(x, k)] + m[at(d, k)] * m[at(y, k)]
            m[at(out, k)] -= total + m[at(e, k)] * m[at(z, k)]


@inner
def _scale(m: Array, start: int, stop: int, words: Array) -> None:
    """out, two gates, values, their factors, adds: out is set to, or gains, the gated values."""
    out, one, other, values = _four(words, 0)
    first, second, adds = m[words[4]], m[words[4] + 1], words[5] != 0
    for k in range(start, stop):
        gated = (first * m[at(one, k)] + second * m[at(other, k)]) * m[at(values, k)]
        m[at(out, k)] = gated + m[at(out, k)] if adds else gated


@inner
def _copy(m: Array, start: int, stop: int, words: Array) -> None:
    """out, its stride, source, its stride, layers, their width, the source's step, adds.

    In each slab of the range, so many layers are copied or added from every step-th of the source.
    """
    layers, width, step, adds = words[4], words[5], words[6], words[7]
    for slab in range(start, stop):
        out, source = words[0] + slab * words[1], words[2] + slab * words[3]
        if width == 1 and step == 2 and not adds:
            for k in range(layers):
                m[at(out, k)] = m[at(source, 2 * k)]
            continue
        for layer in range(layers):
            to, of = out + layer * width, source + layer * step * width
            if adds:
                for k in range(width):
                    m[at(to, k)] += m[at(of, k)]
            else:
                for k in range(width):
                    m[at(to, k)] = m[at(of, k)]


@inlined
def _layer(index: int, words: Array) -> tuple[int, int, int, int, int]:
    """For a transfer: a coarse layer, where it starts in coarse, low and high, and the even one.

    The words are coarse, fine, low, high, the coarse and fine slabs' strides, layers, their width.
    The index is of a slab if the width is 1, and otherwise among the coarse layers of all slabs.
    """
    slab, layer = (index, 0) if words[_WIDTH] == 1 else divmod(index, words[_LAYERS])
    coarse, _, low, high = _four(words, slab * words[_COARSE_STRIDE] + (layer + 1) * words[_WIDTH])
    return (
        layer,
        coarse,
        low,
        high,
        words[1] + slab * words[_FINE_STRIDE] + (2 * layer + 1) * words[_WIDTH],
    )


@inner
def _restrict(m: Array, start: int, stop: int, words: Array) -> None:
    layers, width = words[_LAYERS], words[_WIDTH]
    for index in range(start, stop):
        _, out, low, high, even = _layer(index, words)
        for k in range(layers if width == 1 else 0):
            total = m[at(even, 2 * k)] + m[at(high - 1, k)] * m[at(even - 1, 2 * k)]
            m[at(out, k)] = total + m[at(low, k)] * m[at(even + 1, 2 * k)]
        for k in range(0 if width == 1 else width):
            total = m[at(even, k)] + m[at(high - width, k)] * m[at(even - width, k)]
            m[at(out, k)] = total + m[at(low, k)] * m[at(even + width, k)]


@inner
def _prolong(m: Array, start: int, stop: int, words: Array) -> None:
    """Its words go on with the number of fine layers, and whether to add to them or set them."""
    width, count, keep, zero = words[_WIDTH], words[_FINE_LAYERS], _REAL(words[_ADDS]), _REAL(0)
    for index in range(start, stop):
        layer, coarse, low, high, even = _layer(index, words)
        if width == 1:
            for k in range(count // 2):
                kept = m[at(coarse, k)]
                between = m[at(low, k)] * kept + m[at(high, k)] * m[at(coarse + 1, k)]
                m[at(even, 2 * k)] = kept + (m[at(even, 2 * k)] if keep else zero)
                m[at(even + 1, 2 * k)] = between + (m[at(even + 1, 2 * k)] if keep else zero)
            if count % 2:
                last = even + count - 1
                m[last] = m[coarse + count // 2] + (m[last] if keep else zero)
            continue
        for k in range(width * (2 * layer < count)):
            m[at(even, k)] = m[at(coarse, k)] + (m[at(even, k)] if keep else zero)
        for k in range(width * (2 * layer + 1 < count)):
            between = m[at(low, k)] * m[at(coarse, k)] + m[at(high, k)] * m[at(coarse + width, k)]
            m[at(even + width, k)] = between + (m[at(even + width, k)] if keep else zero)


@inner
def _add_up(m: Array, out: int, first: int, count: int, arrays: Array, absolute: bool) -> None:
    for k in range(count):
        m[at(out, k)] = 0
    for array in arrays:
        for k in range(count):
            value = m[at(array + first, k)]
            m[at(out, k)] += abs(value) if absolute else value


@inner
def _invert(m: Array, out: int, first: int, count: int, row: Array) -> None:
    """One over the absolute sum of a row's weights."""
    _add_up(m, out, first, count, row, True)
    for k in range(count):
        size = m[at(out, k)]
        m[at(out, k)] = _REAL(1) / size if size > _REAL(1e-30) else _REAL(0)


@inner
def _chebyshev(m: Array, start: int, stop: int, words: Array) -> None:
    """error, its last step, the inverse, the residual that is left, and the sweep's number."""
    error, step, inverse, rest, sweep = words[0], words[1], words[2], words[3], words[4]
    momentum = _REAL((2 * sweep - 1) / (2 * sweep + 3))
    gain = _REAL((8 * sweep + 4) / (2 * sweep + 3))
    for k in range(start, stop if sweep == 0 else start):
        m[at(error, k)] = m[at(step, k)] = 0
    for k in range(start, stop):
        m[at(step, k)] = momentum * m[at(step, k)] + gain * m[at(inverse, k)] * m[at(rest, k)]
    for k in range(start, stop):
        m[at(error, k)] += m[at(step, k)]


@inner
def _interpolate(m: Array, first: int, count: int, words: Array) -> None:
    """low, high, scratch, diagonal, rotations, blend; then the odd nodes' weights behind, level
    and ahead."""
    low, high, middle, diagonal = _four(words, first)
    third, zero, half = (len(words) - _WEIGHTS) // 3, _REAL(0), _REAL(0.5)
    limit, share = (
        _REAL(0.02 if words[_ROTATIONS] else -np.inf),
        half * (_REAL(1) - m[words[_BLEND]]),
    )
    for index, out in enumerate((low, middle, high)):
        _add_up(m, out, first, count, words[_WEIGHTS + index * third :][:third], False)
    for k in range(count):
        before, after, centre = m[at(low, k)], m[at(high, k)], m[at(diagonal, k)]
        leak = max(before + m[at(middle, k)] + after, zero)
        before, after = max(-before, zero), max(-after, zero)
        spare = max(_REAL(1e-3) * centre - before - after - leak, zero) * half
        scale = _REAL(1) / (before + after + leak + spare + spare + _REAL(1e-30))
        before, after = (before + spare) * scale, (after + spare) * scale
        equal = (centre > 0) & (leak < limit * centre)
        shift = (after - before) * share if equal else zero
        m[at(low, k)], m[at(high, k)] = before + shift, after - shift


@inner
def _galerkin(m: Array, start: int, stop: int, words: Array) -> None:
    """Three coarse weights, the even and the odd nodes' three, low and high for the rows and for
    the columns, 1 on real nodes, and the step along the axis."""
    (back, middle, ahead, even0), (even1, even2, odd0, odd1) = _four(words, 0), _four(words[4:], 0)
    odd2, low, high, low_column = _four(words[8:], 0)
    high_column, real, step = words[12], words[13], words[14]
    for first in range(start, stop, _CHUNK):
        last = min(first + _CHUNK, stop)
        for k in range(first, last):
            j = k - step
            to_low = m[at(odd0, j)] + m[at(odd1, j)] * m[at(low_column, j)]
            total = m[at(high, j)] * to_low + m[at(even0, k)] * m[at(low_column, j)]
            m[at(back, k)] = m[at(real, k)] * total
        for k in range(first, last):
            to_high = m[at(odd2, k)] + m[at(odd1, k)] * m[at(high_column, k)]
            total = m[at(low, k)] * to_high + m[at(even2, k)] * m[at(high_column, k)]
            m[at(ahead, k)] = m[at(real, k)] * total
        for k in range(first, last):
            j = k - step
            to_low = m[at(odd0, k)] + m[at(odd1, k)] * m[at(low_column, k)]
            to_high = m[at(odd2, j)] + m[at(odd1, j)] * m[at(high_column, j)]
            total = m[at(even1, k)] + m[at(high, j)] * to_high + m[at(low, k)] * to_low
            total += m[at(even0, k)] * m[at(high_column, j)]
            total += m[at(even2, k)] * m[at(low_column, k)]
            m[at(middle, k)] = m[at(real, k)] * total


@inner
def _sigmoid(x: float) -> float:
    """Within 1e-5. The library's exponential would be called for one value at a time."""
    one, t = _REAL(1), min(max(-x, _REAL(-20)), _REAL(20)) * _REAL(1 / 32)
    e = _REAL(1 / 120) + t * (_REAL(1 / 720) + t * _REAL(1 / 5040))
    e = one + t * (one + t * (_REAL(1 / 2) + t * (_REAL(1 / 6) + t * (_REAL(1 / 24) + t * e))))
    for _ in range(5):
        e *= e
    return one / (one + e)


@inner
def _gate(m: Array, first: int, count: int, words: Array) -> None:
    """before, after, four of scratch, each node's count of odd indices, diagonal, the layers, their
    width, the number of axes, the shared gate and its two factors; then the weights beside the
    centre in pairs, and all of the row's."""
    before, after, inverse, centre = _four(words, first)
    sides, skew, odds, diagonal = _four(words[4:], first)
    layers, hidden, dim, zero = m[words[_NETWORK] :], words[_HIDDEN], words[_AXES], _REAL(0)
    _invert(m, inverse, first, count, words[_BESIDE + 2 * dim :])
    for k in range(count):
        m[at(centre, k)] = _REAL(4) * m[at(diagonal, k)] * m[at(inverse, k)] - _REAL(2)
    for k in range(count):
        m[at(sides, k)], m[at(skew, k)] = 1.5, 0
    for axis in range(dim):
        low, high = words[_BESIDE + 2 * axis] + first, words[_BESIDE + 1 + 2 * axis] + first
        for k in range(count):
            a, b, scale = m[at(low, k)], m[at(high, k)], _REAL(4) * m[at(inverse, k)]
            m[at(sides, k)] += (a + b) * scale
            m[at(skew, k)] += abs(a - b) * scale
    bias_before, bias_after = layers[8 * hidden], layers[8 * hidden + 1]
    for k in range(count):
        m[at(before, k)], m[at(after, k)] = bias_before, bias_after
    for unit in range(hidden):
        w = layers[8 * unit :]
        a, b, c, d, e, to_before, to_after = w[0], w[1], w[2], w[3], w[4], w[6], w[7]
        bias = w[5] - e * _REAL(dim / 2)
        for k in range(count):
            odd = m[at(odds, k)]
            x = bias + a * m[at(centre, k)] + b * m[at(sides, k)] + c * m[at(skew, k)] + e * odd
            x = max(x + (d if abs(odd - _REAL(2)) == _REAL(1) else -d), zero)
            m[at(before, k)] += to_before * x
            m[at(after, k)] += to_after * x
    shared, one, other = words[_SHARED] + first, m[words[_SHARES]], m[words[_SHARES] + 1]
    for k in range(count):
        a, b = _REAL(2.8) * _sigmoid(m[at(before, k)]), _REAL(2.8) * _sigmoid(m[at(after, k)])
        m[at(before, k)], m[at(after, k)] = a * m[at(inverse, k)], b * m[at(inverse, k)]
        m[at(shared, k)] = min(one * a + other * b, _REAL(_STABLE)) * m[at(inverse, k)]


@inner
def _sweep(m: Array, rows: int, words: Array) -> None:
    """Chebyshev sweeps on a few rows: scratch, their number; then for each row its error and its
    residual, and pairs of weight and value."""
    inverses, steps, width = m[words[0] :], m[words[0] + rows :], (len(words) - 2) // rows
    for sweep in range(words[1]):
        momentum, gain = (2 * sweep - 1) / (2 * sweep + 3), (8 * sweep + 4) / (2 * sweep + 3)
        for row in range(rows):
            operands, total = words[2 + row * width : 2 + (row + 1) * width], _REAL(0)
            for word in range(2, width, 2):
                total += (
                    m[operands[word]] * m[operands[word + 1]] if sweep else abs(m[operands[word]])
                )
            if sweep:
                steps[row] = momentum * steps[row] + gain * inverses[row] * (m[operands[1]] - total)
            else:
                inverses[row] = 1 / total if total > 1e-30 else 0
                steps[row] = gain * inverses[row] * m[operands[1]]
        for row in range(rows):
            error = words[2 + row * width]
            m[error] = steps[row] + (m[error] if sweep else 0)
