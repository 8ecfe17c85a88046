"""Incompatible modes, condensed in closed form for Hooke's law, on expressions and tensors alike.

A multilinear cell cannot bend without shearing, nor keep its volume at every point. Wilson's modes
(Wilson et al., 1973) add a quadratic bubble along each axis to each component. They belong to one
cell, so they are set to whatever makes that cell's energy least. In 3-D the strain's bilinear terms
are relaxed too, as in the 21-mode enhanced hexahedron (Andelfinger and Ramm, 1993).

Every mode has a mean of zero over the part of the cell that is inside. So the mean strain is that
of the plain cell, and a uniform stress stays exact.
"""

from collections.abc import Callable, Sequence
from itertools import combinations
from typing import Any

#: A term of the gradient's polynomial: the component, the axis of the derivative, and the axes
#: whose coordinates it multiplies. Coordinates are measured from the centroid of what is inside.
Monomial = tuple[int, int, tuple[int, ...]]
Matrix = Sequence[Sequence[Any]]


def relaxation(
    plain: Callable[[int, int, tuple[int, ...]], Any],
    dim: int,
    contraction: Any,
    covariance: Matrix | None = None,
) -> dict[Monomial, Any]:
    """Return what the modes add to the coefficients of the displacement gradient's polynomial.

    Args:
        plain: Gives the plain cell's coefficient of a `Monomial`.
        dim: The number of axes.
        contraction: lambda / (lambda + 2 mu).
        covariance: That of the coordinates over what is inside. None stands for a whole cell.
    """
    spread = covariance or [[float(a == b) for b in range(dim)] for a in range(dim)]
    added: dict[Monomial, Any] = {}

    # Modes [c, k] and [k, c] remove all of the shear that is linear in those two coordinates.
    for c, k in combinations(range(dim), 2):
        shear = [plain(c, k, (a,)) + plain(k, c, (a,)) for a in range(dim)]
        for m in {*range(dim)} - {c, k} if covariance else ():
            block = [[spread[a][b] for b in (c, k)] for a in (c, k)]
            along_c, along_k = _solve(block, [spread[c][m], spread[k][m]])
            shear[c], shear[k] = shear[c] + along_c * shear[m], shear[k] + along_k * shear[m]
        added[c, k, (k,)], added[k, c, (c,)] = -shear[k], -shear[c]

    # Mode [k, k] leaves the normal stress along k uncorrelated with the coordinate k.
    trace = [sum(plain(k, k, (a,)) for k in range(dim)) for a in range(dim)]
    if covariance:
        slopes = [[spread[k][a] / spread[k][k] for a in range(dim)] for k in range(dim)]
        matrix = [
            [1.0 if a == k else contraction * slopes[k][a] for a in range(dim)] for k in range(dim)
        ]
        own = [sum(slopes[k][a] * plain(k, k, (a,)) for a in range(dim)) for k in range(dim)]
        relaxed = _solve(matrix, [(1 - contraction) * (trace[k] - own[k]) for k in range(dim)])
        added |= {(k, k, (k,)): relaxed[k] - trace[k] for k in range(dim)}
    else:
        added |= {(k, k, (k,)): -contraction * trace[k] for k in range(dim)}

    # A term in the product of two coordinates becomes a uniaxial stress along the third axis.
    for m in range(3) if dim == 3 else ():
        a, b = pair = tuple(k for k in range(3) if k != m)
        for c in pair:
            added[m, c, pair] = -plain(c, m, pair)
            added[c, c, pair] = -contraction / (1 + contraction) * plain(m, m, pair)
            for row in (m, c) if covariance else ():
                added[row, c, ()] = (
                    added.get((row, c, ()), 0.0) - added[row, c, pair] * spread[a][b]
                )
    return added


def _solve(matrix: Matrix, right: Sequence[Any]) -> list[Any]:
    """Return the solution of a small system that needs no pivoting, by Gaussian elimination."""
    if len(right) == 1:
        return [right[0] / matrix[0][0]]
    pivot, *row = matrix[0]
    row, first = [entry / pivot for entry in row], right[0] / pivot
    rest = _solve(
        [[a - low[0] * b for a, b in zip(low[1:], row, strict=True)] for low in matrix[1:]],
        [value - low[0] * first for value, low in zip(right[1:], matrix[1:], strict=True)],
    )
    return [first - sum(a * b for a, b in zip(row, rest, strict=True)), *rest]
