"""Sparse factorisation."""

from collections.abc import Callable

import torch
from scipy import sparse
from scipy.sparse.linalg import SuperLU, splu
from torch import Tensor

Inverse = Callable[[Tensor], Tensor]


def factorise(matrix: sparse.csc_array) -> SuperLU:
    """A symmetric ordering and no pivoting: about twice as fast as SuperLU's defaults."""
    options = {"SymmetricMode": True}
    return splu(matrix, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options=options)


def sparse_inverse(matrix: sparse.csc_array, unknown: Tensor) -> Inverse:
    if not unknown.any():
        return torch.zeros_like
    factors = factorise(matrix)

    def inverse(load: Tensor) -> Tensor:
        u = torch.zeros_like(load)
        u[:, unknown] = torch.from_numpy(factors.solve(load[:, unknown].numpy().T).T)
        return u

    return inverse
