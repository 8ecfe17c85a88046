"""How much of each cell lies inside a part, as weights for its quadrature points."""

from functools import cache, reduce
from itertools import product

import numpy as np
import torch
from torch import Tensor

from dcrm._grid import elements
from dcrm._grid.grid import Grid

# A cut cell is sampled at so many points along each axis, by the number of axes.
_SAMPLES = {2: 12, 3: 4}
# No Gauss point's share is under this much of its cell's mean. Or else a cell that rests on one
# point would have motions that cost nothing.
_EVEN = 0.1
# Nor is a cell's mean under this, so that no node hangs by next to nothing.
_LEAST = 1e-4
# A distance under this share of the largest step between nodes is rounding.
_ROUNDING = 1e-6
#: A wall of one cell has all its nodes on the surface, where zeros would not tell it from a gap.
#: Nodes this share of a cell inside make it solid, and add nothing to the cells beside it.
JUST_INSIDE = 10 * _ROUNDING
_CHUNK = 4096


def snapped(distance: Tensor, grid: Grid) -> Tensor:
    """With a surface that all but meets a node put through it.

    Where a gradient is wanted it passes just inside instead, as only cut cells follow a surface.
    """
    plain = distance.detach()
    tiny = _ROUNDING * max(float(grid.steps(plain, axis).abs().max()) for axis in range(grid.dim))
    target = tiny if distance.requires_grad else 0.0
    return distance + (target - plain) * (plain.abs() < tiny)


def continued(distance: Tensor, grid: Grid) -> Tensor:
    """The snapped distance, as cut cells read it.

    A flat face on a plane of nodes has zeros there, which do not tell where its rim lies. The
    cells beyond it are void anyway, so its nodes take the values of those just inside.
    """
    distance = snapped(distance, grid)
    plain, lead = distance.detach().numpy(), distance.ndim - grid.dim
    if not len(zeros := np.argwhere(plain == 0)):
        return distance
    steps, last = np.eye(plain.ndim, dtype=int)[lead:], np.subtract(plain.shape, 1)

    def beside(some: np.ndarray, step: np.ndarray) -> np.ndarray:
        return plain[*(zeros[some] + step).clip(0, last).T]

    sources = zeros.copy()
    for axis, sign in product(range(grid.dim), (-1, 1)):
        across, outward = np.delete(steps, axis, 0), sign * steps[axis]
        face = np.flatnonzero(beside(np.arange(len(zeros)), -outward) < 0)
        for step in across:
            face = face[(beside(face, step) == 0) | (beside(face, -step) == 0)]
        for step in [*product((-1, 0, 1), repeat=grid.dim - 1)] @ across:
            face = face[(beside(face, step) >= 0) & (beside(face, step + outward) >= 0)]
        sources[face] = zeros[face] - outward
    return distance.index_put(tuple(torch.from_numpy(zeros.T)), distance[*sources.T])


def inside_and_cut(distance: Tensor, grid: Grid) -> tuple[Tensor, Tensor]:
    """Return the cells that hold any of the part, and those of them that hold some void too.

    A cell that the part enters by no more than about `JUST_INSIDE` of its side is void.
    """
    lowest = highest = distance.detach()
    for axis in range(grid.dim):
        lowest = torch.minimum(*grid.ends(lowest, axis))
        highest = torch.maximum(*grid.ends(highest, axis))
    inside = lowest < -2 * JUST_INSIDE * highest.clamp(min=0)
    return inside, inside & (highest > 0)


def shares_of(distance: Tensor, grid: Grid, rule: str) -> Tensor:
    """From (N, 1, *nodes) to (N, points, *cells). A whole cell's are 1, and so are a void's.

    A point's share is the integral, over what is inside, of the polynomial that is 1 there and 0 at
    the others (moment fitting). So a uniform stress is integrated exactly, but for slivers.
    """
    cut = inside_and_cut(distance, grid)[1][:, 0].nonzero(as_tuple=True)
    corners = torch.stack([corner[:, 0][cut] for corner in grid.corners(distance)], 1)
    found = torch.cat([_of_cells(part, grid.dim, rule) for part in corners.split(_CHUNK)])
    # On a large grid they would be the largest field by far.
    dtype = torch.float32 if distance[0].numel() > 2**18 else distance.dtype
    shares = torch.ones(len(distance), 2**grid.dim, *grid.cells, dtype=dtype)
    shares.movedim(1, -1)[cut] = found.to(dtype)
    return shares


def _of_cells(corners: Tensor, dim: int, rule: str) -> Tensor:
    values, slopes, fitting = (corners.new_tensor(table) for table in _tables(dim, rule))
    # Across each sample's box, the share that is inside falls from 1 to 0.
    width = sum((corners @ slope).abs() for slope in slopes) + 1e-300
    shares = (0.5 - corners @ values / width).clamp(0, 1) @ fitting
    mean = shares.mean(1, keepdim=True).clamp(min=_LEAST)
    shares = torch.maximum(shares, mean * (_EVEN if rule == "gauss" else _LEAST))
    return shares * (mean / shares.mean(1, keepdim=True))


@cache
def _tables(dim: int, rule: str) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """[corner, sample]: its function, and that's rise across the box along each axis. And
    [sample, point]: what a sample adds to a point's share."""
    count = _SAMPLES[dim]
    places = (np.arange(count) + 0.5) / count
    hats, rises = np.array([1 - places, places]), np.outer([-1, 1], np.ones(count)) / count
    values, *slopes = (
        reduce(np.kron, [rises if axis == k else hats for axis in range(dim)])
        for k in range(-1, dim)
    )
    at_points = elements.basis(rule, (1.0,) * dim)[0]
    return values, np.array(slopes), values.T @ np.linalg.inv(at_points) * (2 / count) ** dim
