"""Quadrature rules for cut cells, fitted to the moments of the part that the facets enclose.

A rule has a cell's usual 2^dim points. Each has a *share*, which is its weight over that of a point
in a whole cell. Because the moments come from the facets that carry the loads, the discrete
divergence theorem holds, and a uniform stress or flux is reproduced exactly (the patch test).
"""

import math
from collections.abc import Callable, Iterable
from functools import cache, reduce
from itertools import combinations

import numpy as np
import torch
from torch import Tensor

from dcrm._grid.parts.cut import Cut, area_vectors
from dcrm._grid.problem import SHARES, SHIFTS

# No cell counts for less than this fraction of a whole one, so that its stiffness is not zero.
_LEAST_VOLUME = 1e-9
# A cell's second moments are raised to this fraction of a whole cell's, so that a sliver's far
# nodes follow its near ones. It stiffens only non-uniform strain, so the patch test still holds.
_LEAST_MOMENT = 0.01
# No Gauss point has less than this fraction of its cell's mean share.
_LEAST_SHARE = 0.2
_CHUNK = 8192


def quadrature_fields(cuts: Iterable[Cut], rule: str) -> dict[str, Tensor]:
    """Return the samples' `SHARES`, (N, points, *cells), and for "gauss" their `SHIFTS`.

    A cell that is whole or void has shares of 1 and shifts of 0.
    """
    found = [(cut.grid, cut.cells, *_fitted(cut, rule)) for cut in cuts]
    grids, cells, shares, shifts = zip(*found, strict=True)
    samples = np.repeat(np.arange(len(cells)), [len(each) for each in cells])
    places = tuple(torch.from_numpy(np.column_stack([samples, np.concatenate(cells)]).T))
    # On a large grid they would be the largest fields by far.
    dtype = np.float32 if math.prod(grids[0].shape) > 2**18 else np.float64

    def on_grid(filled: Callable[..., np.ndarray], rows: tuple[Tensor, ...]) -> Tensor:
        whole = torch.from_numpy(filled((len(rows), rows[0].shape[1], *grids[0].cells), dtype))
        whole.movedim(1, -1)[places] = torch.cat(rows).to(whole.dtype)
        return whole

    fields = {SHARES: on_grid(np.ones, shares)}
    return fields if shifts[0] is None else fields | {SHIFTS: on_grid(np.zeros, shifts)}


def _fitted(cut: Cut, rule: str) -> tuple[Tensor, Tensor | None]:
    """Return the shares, [cut cell, point], and for "gauss" the shifts, [cut cell, 2 axis + side].

    The "corners" rule keeps its points, and gives each the integral of its hat function. Gauss
    points must move: positive weights cannot put the centroid outside them. Along each axis the two
    points lie a standard deviation either side of the centroid, which makes the rule exact for
    quadratics. A shift is that move, in coordinates that run from -1 to 1 across the cell.
    """
    dim = cut.grid.dim
    if rule == "corners":
        hats = torch.from_numpy(reduce(np.kron, [np.array([[1.0, 0.0], [-1.0, 1.0]])] * dim))
        return (2**dim * _moments(cut, cut.corners) @ hats).clamp(min=_LEAST_VOLUME), None
    units, pairs = np.eye(dim, dtype=int), np.transpose([*combinations(range(dim), 2)])
    powers = np.vstack([0 * units[0], units, 2 * units, units[pairs].sum(0)])
    moments = _moments(cut, powers)
    of_whole_cell = torch.from_numpy(1 / (powers + 1).prod(1))
    moments = moments + (_LEAST_VOLUME - moments[:, :1]).clamp(min=0) * of_whole_cell
    volume = moments[:, :1]
    centroid, squares, products = (moments[:, 1:] / volume).split([dim, dim, pairs.shape[1]], 1)
    centroid = centroid.clamp(0, 1)  # facets can cross each other where a level set is noise
    least = (_LEAST_MOMENT / volume).clamp(max=1) / 12
    spread = torch.maximum(squares - centroid**2, least).clamp(max=0.25).sqrt()
    correlations = (products - centroid[:, pairs].prod(1)) / spread[:, pairs].prod(1)
    signs = torch.from_numpy(2.0 * cut.corners - 1)
    uneven = correlations.clamp(-1, 1) @ signs[:, pairs].prod(1).T
    # Points that are further apart give the same covariances with more even weights.
    widening = (-uneven.amin(1, keepdim=True) / (1 - _LEAST_SHARE)).clamp(min=1)
    moves = 2 * spread * widening.sqrt() - 3**-0.5
    shifts = torch.stack([2 * centroid - 1 - moves, 2 * centroid - 1 + moves], 2)
    return volume * (1 + uneven / widening), shifts.flatten(1)


def _moments(cut: Cut, powers: np.ndarray) -> Tensor:
    """Return [cut cell, monomial]: the integral of each over what is inside the unit cell.

    By the divergence theorem, it is the flux along x of the monomial's antiderivative in x. Only
    the cut and the cell's high face in x contribute. `powers` is [monomial, axis].
    """
    points, weights = map(torch.from_numpy, _simplex_rule(cut.grid.dim))
    raised = powers + np.eye(cut.grid.dim, dtype=int)[0]
    moments = torch.zeros(len(powers), len(cut.cells), dtype=torch.float64)
    for owners, _, local in (cut.surface, cut.simplices(cut.cells, 1)):
        for some, vertices in zip(
            torch.from_numpy(owners).split(_CHUNK), local.split(_CHUNK), strict=True
        ):
            at_points = points @ vertices.permute(2, 1, 0).contiguous()
            factors = ([at_points[k] for k in np.repeat(range(len(p)), p)] for p in raised)
            means = torch.stack([weights @ reduce(torch.mul, each) for each in factors])
            moments.index_add_(1, some, means * area_vectors(vertices)[:, 0])
    return moments.T / torch.from_numpy(raised[:, 0])


@cache
def _simplex_rule(dim: int) -> tuple[np.ndarray, np.ndarray]:
    """Return points, [point, vertex], and weights: Gauss's of degree 3 on a segment, or Dunavant's
    of degree 4 on a triangle."""
    if dim == 2:
        return 0.5 + (np.eye(2) - 0.5) / 3**0.5, np.full(2, 0.5)
    places = 0.44594849091596488632, 0.09157621350977074346
    weights = 0.22338158967801146570, 0.10995174365532186764
    return np.vstack([a + (1 - 3 * a) * np.eye(3) for a in places]), np.repeat(weights, 3)
