"""A stiffness's engineering constants."""

import numpy as np

from dcrm._api.effective.expansion import scaled_spectrum
from dcrm._api.effective.tensor import Values

# A mechanism's eigenvalue is raised to this, so the moduli that it touches come out as nothing.
_LEAST = 1e-14


def engineering_constants(stiffness: np.ndarray, dim: int) -> Values:
    """`poisson_ratios[i, j]` is the contraction along j under a stress along i."""
    values, modes, factors = scaled_spectrum(stiffness)
    modes = factors[:, None] * modes
    compliance = modes / values.clip(_LEAST) @ modes.T
    moduli = np.divide(1, compliance.diagonal(), np.zeros(len(factors)), where=factors > 0)
    stiff = factors[:dim] > 0
    ratios = np.where(np.outer(stiff, stiff), -compliance[:dim, :dim] * moduli[:dim, None], np.nan)
    np.fill_diagonal(ratios, np.nan)
    return {"young_moduli": moduli[:dim], "shear_moduli": moduli[dim:], "poisson_ratios": ratios}
