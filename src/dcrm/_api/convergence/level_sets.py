"""Moving a part's level set to another grid, so that it describes the same surface."""

import numpy as np
import torch

from dcrm._api.convergence.splines import along_first_axis, resampled
from dcrm._grid.grid import Grid
from dcrm._grid.parts import crossings
from dcrm._grid.parts.profiles import straightened
from dcrm._support.errors import InputError

# The spline's surface must lie within this share of a cell of the solver's, on most cut edges. The
# others may be at the part's own edges, where the two may differ.
_AGREEMENT, _MOST_EDGES = 0.05, 0.75
_SAMPLES = 33


def resampled_level_set(values: np.ndarray, old: Grid, new: Grid) -> np.ndarray:
    """Return a level set of shape (samples, 1, *nodes) on the new grid."""
    smooth = np.stack([_smooth(np.array(sample[0], float)) for sample in values])
    return resampled(smooth[:, None], old, new, bounded=False)


def _smooth(level_set: np.ndarray) -> np.ndarray:
    """Return a finite level set that has the same zero, and is smooth enough there for a spline."""
    edges = crossings.cut_edges(level_set <= 0)
    level_set = straightened(torch.from_numpy(level_set), edges).numpy()
    largest = np.abs(level_set).max(initial=1e-300, where=np.isfinite(level_set))
    if not len(edges.axes):
        return level_set.clip(-largest, largest)
    lines, exists = crossings.lines_through(torch.from_numpy(level_set), edges)
    wanted = crossings.zero_fractions(lines, exists).numpy()
    known = np.where(exists, lines.numpy().clip(-largest, largest), np.nan)
    # The level set may be steeper on one side than on the other.
    slopes = np.diff(known, axis=0)[[1, 3]]
    inner, outer = (np.median(side[side > 0]) if (side > 0).any() else 1.0 for side in slopes)
    for scale in (1.0, inner / outer):
        missed = np.abs(_zeros(np.where(known > 0, scale * known, known)) - wanted)
        if np.quantile(missed, _MOST_EDGES) <= _AGREEMENT:
            return level_set.clip(-largest, largest) * np.where(level_set > 0, scale, 1.0)
    raise InputError(
        "distance is not smooth across the part's surface, so the shape between its nodes is not "
        "known well enough. Give a true signed distance within three cells of the surface."
    )


def _zeros(lines: np.ndarray) -> np.ndarray:
    """Return where the spline through each column of six values is zero, from row 2 to row 3."""
    values = along_first_axis(lines, np.linspace(2, 3, _SAMPLES), False, bounded=False)
    return (values <= 0).mean(0)
