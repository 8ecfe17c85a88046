"""What an image says of itself, with no solve."""

from typing import Any

import numpy as np

from dcrm._api.effective.material import Material
from dcrm._api.effective.tensor import Values
from dcrm._grid.grid import AXES
from dcrm._grid.intake.materials import Materials
from dcrm._support.errors import warn

# Opposite faces do not match if they differ by this factor more than any two layers inside do.
_MISMATCH = 1.5
# Fewer layers than this tell nothing, and more than this many are sampled.
_FEWEST_LAYERS, _SAMPLED = 8, 4096
# An image with no more values than this is taken for one of phases.
_MOST_PHASES = 16


def porosity(material: Material) -> float:
    """A solid's pores are its voids. A conductor's, as for its tortuosity, are what conducts."""
    filled = np.count_nonzero(solid := material.solid) / solid.size
    return 1 - filled if material.is_solid or filled == 1 else filled


def fractions(labels: np.ndarray | None, materials: Any) -> Values:
    """By the keys of the materials; or if there are none, by the image's few values."""
    if labels is None:
        return {}
    if materials and not callable(materials):
        return {"fractions": Materials(dict.fromkeys(materials, 1)).fractions(labels)}
    shares, left = dict[float, float](), labels.ravel("K")
    if len(np.unique(left[:: max(1, left.size // _SAMPLED)])) > _MOST_PHASES:
        return {}
    left = left[left == left]
    while left.size and len(shares) < _MOST_PHASES:
        others = left[left != (value := left[0])]
        shares[value.item()], left = (left.size - others.size) / labels.size, others
    return {} if left.size else {"fractions": dict(sorted(shares.items()))}


def warn_of_seams(material: Material) -> None:
    """A scan that is taken for periodic has its struts cut at each face, and comes out too soft."""
    grid, seams = material.grid, []
    fields = [values for values in material.fields.values() if any(values.strides[1:])]
    fields += [] if material.mask is None else [material.mask[None]]
    for axis in (
        k for k in range(grid.dim) if grid.periodic[k] and grid.cells[k] >= _FEWEST_LAYERS
    ):
        across = np.prod(grid.cells) / grid.cells[axis]
        step = max(1, int((across / _SAMPLED) ** (1 / (grid.dim - 1))))
        some = [slice(None, None, 1 if k == axis else step) for k in range(grid.dim)]
        for values in fields:
            layers = np.moveaxis(values[:, *some] * 1.0 * material.solid[*some], 1 + axis, 0)
            jumps = abs(layers - np.roll(layers, 1, 0)).reshape(len(layers), -1).mean(1)
            if jumps[0] > _MISMATCH * jumps[1:].max():
                seams.append(AXES[axis])
                break
    if seams:
        warn(
            f"The faces across {' and '.join(seams)} do not match. The result is that of the cell "
            "repeated as it is, with those seams. For the material of a scan, give apparent= "
            "(--apparent mixed)."
        )
