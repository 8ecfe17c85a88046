"""Sparse factorisation."""

from scipy import sparse
from scipy.sparse.linalg import SuperLU, splu


def factorise(matrix: sparse.csc_array) -> SuperLU:
    """Of a semidefinite matrix, which a small shift makes definite. CG refines what that changes.

    A symmetric ordering and no pivoting is about twice as fast as SuperLU's defaults.
    """
    shifted = matrix + sparse.diags_array(1e-13 * matrix.diagonal(), format="csc")
    options = {"SymmetricMode": True}
    return splu(shifted, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options=options)
