"""Sparse factorisation."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy

_SHIFT = 1e-13


def factorise(matrix: "scipy.sparse.csc_array") -> Any:
    """Of a semidefinite matrix, which a small shift makes definite. CG refines what that changes.

    A symmetric ordering and no pivoting is about twice as fast as SuperLU's defaults.
    """
    shifted = matrix + scipy.sparse.diags_array(_SHIFT * matrix.diagonal(), format="csc")
    options = {"SymmetricMode": True}
    return scipy.sparse.linalg.splu(
        shifted, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options=options
    )


def banded(weights: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    """The inverse of a plane's stencil, by LAPACK's Cholesky factors, shifted as above.

    `weights` is (3, 3, components, components, nx, ny), on a grid that is not periodic. The band is
    as wide as the shorter side. A row of zeros is given a diagonal of 1.
    """
    order = (1, 2, 0) if weights.shape[-1] <= weights.shape[-2] else (2, 1, 0)
    weights = weights if order[0] == 1 else weights.transpose(1, 0, 2, 3, 5, 4)
    count, (length, width) = weights.shape[2], weights.shape[-2:]
    band = np.zeros((length, width, count, count * (width + 2)))
    for i, j, c, d in np.ndindex(weights.shape[:4]):
        if (below := count * ((i - 1) * width + j - 1) + d - c) >= 0:
            band[..., c, below] += weights[i, j, c, d]
    band[..., 0] = np.where(band[..., 0] == 0, 1, band[..., 0] * (1 + _SHIFT))
    factors = scipy.linalg.cholesky_banded(band.reshape(-1, band.shape[-1]).T, True, True, False)

    def solve(load: np.ndarray) -> np.ndarray:
        response = scipy.linalg.cho_solve_banded(
            (factors, True), load.transpose(order).ravel(), False, False
        )
        return response.reshape(band.shape[:3]).transpose(np.argsort(order))

    return solve
