"""Eigenvalues of symmetric matrices, with two derivatives that hold where they are equal.

With the eigenvectors V held fixed, B = V' A V has the eigenvalues on its diagonal, and zeros off
it. To second order in a change of A, a function f of the eigenvalues is then

    f(B_11, B_22, ...) + the sum over i < j of q_ij B_ij^2,   q_ij = (f_i - f_j) / (B_ii - B_jj),

where f_i is its derivative by the i-th. Where two eigenvalues meet, q_ij takes its limit (Ogden,
Non-Linear Elastic Deformations, 1984, section 6.1). Only the second derivative feels the sum.
"""

from collections.abc import Callable, Sequence
from functools import partial
from itertools import combinations
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from dcrm._compiler.expressions import Term, call, gradient

# Rounding spoils the quotient, in float32 too, across a gap under the first. If f has a kink there,
# the limit is no guide, and the quotient serves down to the second, as a share of the matrix.
_CLOSE, _EQUAL = 1e-4, 1e-10
# Slopes at a gap's two ends that agree to this share show that it holds no kink.
_SMOOTH = 1e-3
_where, _less = partial(call, "where"), partial(call, "less")
#: The eigenvalues in ascending order, and by [i][j] the change of B, whose value is zero.
Spectrum = tuple[Sequence[Any], Any]


def second_order(
    spectrum: Spectrum,
    slopes: Any,
    curvatures: Any,
    where: Callable,
    less: Callable,
    hold: Callable,
) -> Any:
    """The sum above, on expressions or tensors, from f's first and second derivatives."""
    (values, change), total = spectrum, 0.0
    size = abs(values[0]) + abs(values[-1])
    for i, j in combinations(range(len(values)), 2):
        one, other = curvatures[i][i] - curvatures[j][i], curvatures[j][j] - curvatures[i][j]
        gap, limit = values[i] - values[j], (one + other) / 2
        kinked = less(_SMOOTH * abs(limit), abs(one - other))
        apart = less(where(kinked, _EQUAL * size, _CLOSE * (1 + size)), abs(gap))
        quotient = where(apart, (slopes[i] - slopes[j]) / where(apart, gap, 1.0), limit)
        total = total + hold(quotient) * change[i][j] * change[i][j]
    return total


def spectrum_of(matrix: np.ndarray) -> Spectrum:
    """Of a matrix of expressions, of two or three rows. As in torch, its lower half is read."""
    matrix = np.where(np.tri(len(matrix), dtype=bool), matrix, matrix.T)
    vectors = _in_plane(matrix) if len(matrix) == 2 else _in_space(matrix)
    held = np.array([[call("hold", x) for x in vector] for vector in vectors], object)
    turned = held @ matrix @ held.T
    values = [call("eigenvalue", x) for x in turned.diagonal()]
    return values, [[call("change", x) for x in row] for row in turned]


def with_second_order(term: Term, spectra: Sequence[Spectrum]) -> Term:
    total = term
    for values, change in spectra:
        slopes = gradient([(term, 1.0)], values)
        curvatures = [gradient([(slope, 1.0)], values) for slope in slopes]
        hold = partial(call, "hold")
        total = total + second_order((values, change), slopes, curvatures, _where, _less, hold)
    return total


def _unit(vector: Any) -> np.ndarray:
    return np.array(vector, object) * call("reciprocal", call("sqrt", sum(x * x for x in vector)))


def _scaled(entries: Sequence[Term]) -> list[Term]:
    """To a size of 1, so that no square underflows. If all are zero, the first becomes 1."""
    size = sum(map(abs, entries))
    factor = call("reciprocal", _where(size, size, 1))
    return [_where(size, entries[0] * factor, 1), *(x * factor for x in entries[1:])]


def _in_plane(matrix: np.ndarray) -> np.ndarray:
    """The eigenvectors, as rows, by one of Jacobi's rotations."""
    half, off = _scaled([(matrix[0, 0] - matrix[1, 1]) / 2, matrix[1, 0]])
    far, rising = abs(half) + call("sqrt", half * half + off * off), _less(half, 0)
    x, y = _unit([_where(rising, off, far), _where(rising, far, off)])
    return np.array([[-y, x], [x, y]], object)


def _in_space(matrix: np.ndarray) -> np.ndarray:
    """First that of the eigenvalue farthest from the others, and then the two across it."""
    (a, _, _), (xy, b, _), (xz, yz, c) = matrix
    xx, yy, xy, xz, yz = _scaled([((a - b) + (a - c)) / 3, ((b - a) + (b - c)) / 3, xy, xz, yz])
    deviator = np.array([[xx, xy, xz], [xy, yy, yz], [xz, yz, -xx - yy]], object)
    deviator = deviator * call("reciprocal", call("sqrt", (deviator * deviator).sum() / 6))
    # Its eigenvalues solve x^3 - 3 x = det, and the farthest has a size from root 3 to 2.
    det = deviator[0] @ np.cross(deviator[1], deviator[2])
    root = 3**0.5 + abs(det) * (1 / 6 - 0.01635 * abs(det))
    for _ in range(3):  # of Newton's steps, from an error of 3e-3
        root = (2 * root * root * root + abs(det)) / (3 * root * root - 3)
    lowest = _less(det, 0)
    rows = deviator - np.eye(3, dtype=object) * _where(lowest, -root, root)
    # Each row of the adjugate is a multiple of the vector. The longest has the largest diagonal.
    adjugate = [np.cross(rows[k - 2], rows[k - 1]) for k in range(3)]
    best, length = adjugate[0], adjugate[0][0]
    for k in (1, 2):
        longer = _less(length, adjugate[k][k])
        best, length = _either(longer, adjugate[k], best), _where(longer, adjugate[k][k], length)
    x, y, z = farthest = _unit(best)
    # An orthonormal basis with no branch (Duff et al., J. Comput. Graph. Tech. 6, 2017).
    side = _where(_less(z, 0), -1, 1)
    t = -call("reciprocal", side + z)
    across = np.array(
        [[1 + side * x * x * t, side * x * y * t, -side * x], [x * y * t, side + y * y * t, -y]]
    )
    low, high = _in_plane(across @ deviator @ across.T) @ across
    return _either(lowest, np.array([farthest, low, high]), np.array([low, high, farthest]))


def _either(condition: Term, yes: np.ndarray, no: np.ndarray) -> np.ndarray:
    return np.frompyfunc(partial(_where, condition), 2, 1)(yes, no)


class SmoothEigenvalues(TorchFunctionMode):
    """The same in torch, whose own second derivative is NaN at equal eigenvalues.

    Compute a pointwise function inside this context, and then pass it to `completed`.
    """

    def __init__(self) -> None:
        super().__init__()
        self._spectra: list[tuple[Tensor, Tensor]] = []

    def __torch_function__(self, op: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if op is not torch.linalg.eigvalsh or not (args and args[0].requires_grad):
            return op(*args, **kwargs or {})
        finite = args[0].detach().nan_to_num(0.0, 0.0, 0.0)
        vectors = torch.linalg.eigh(finite, *args[1:], **kwargs or {})[1]
        upper = "U" in (*args[1:], *(kwargs or {}).values())
        lower = (args[0].mT if upper else args[0]).tril()
        turned = vectors.mT @ (lower + lower.tril(-1).mT) @ vectors
        self._spectra.append((turned.diagonal(dim1=-2, dim2=-1), turned - turned.detach()))
        return self._spectra[-1][0]

    def completed(self, density: Tensor) -> Tensor:
        def derivative(of: Tensor, by: Tensor) -> Tensor:
            if not (of.requires_grad and by.requires_grad):
                return torch.zeros_like(by).movedim(-1, 0)
            (slopes,) = torch.autograd.grad(of.sum(), by, create_graph=True, materialize_grads=True)
            return slopes.movedim(-1, 0)

        total = density
        for values, change in self._spectra:
            slopes = derivative(density, values)
            curvatures = [derivative(slope, values) for slope in slopes]
            spectrum: Any = values.movedim(-1, 0), change.movedim((-2, -1), (0, 1))
            added = second_order(spectrum, slopes, curvatures, torch.where, torch.lt, Tensor.detach)
            total = total + added.sum_to_size(density.shape)
        return total
