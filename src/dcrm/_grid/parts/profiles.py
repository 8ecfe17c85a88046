"""Undoing a steep or saturating function of the distance, such as a phase field's tanh.

Such a level set has the right zero, but bends too much within a cell for any polynomial to find
it. Each usual profile's inverse is tried, and kept if it makes the values across the surface much
straighter. All of them keep the sign, so none can move the surface past a node.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from dcrm._grid.parts.crossings import Edges, lines_through

# A level set whose slope changes by less than this fraction from node to node is left as it is.
_STRAIGHT = 0.1
# An inverse is kept if it makes the level set this many times straighter.
_GAIN = 3.0
# A profile is recognised if over this fraction of the lines fit it to within `_EXACT`.
_EXACT_LINES, _EXACT = 0.1, 1e-7
_SAMPLED_EDGES = 512
_ALMOST_ONE = 1 - 2.0**-53


def straightened(level_set: Tensor, edges: Edges) -> Tensor:
    """Return a level set with the same signs that is nearly linear across these cut edges, if one
    of the known profiles gives one. It is differentiable in the given one."""
    step = 1 + len(edges.axes) // _SAMPLED_EDGES
    values, exists = lines_through(level_set.detach(), Edges(*(each[::step] for each in edges)))
    values = values[1:5, exists[1:5].all(0)]
    if height := _height_of_tanh(values):
        return _bounded(torch.atanh, height)(level_set)
    if not values.numel() or (given := _bending(values)) < _STRAIGHT:
        return level_set
    lowest, highest = map(float, level_set.detach().aminmax())
    inverses = _inverses(depth=max(-lowest, 1e-300), height=max(-lowest, highest))
    best = min(inverses, key=lambda inverse: _bending(inverse(values)))
    return best(level_set) if _GAIN * _bending(best(values)) < given else level_set


def _bending(values: Tensor) -> float:
    """Return the typical change in slope along lines of four nodes, over the middle slope."""
    slopes = values.diff(dim=0)
    changes = slopes.diff(dim=0).abs().mean(0) / slopes[1]
    return float(changes.nan_to_num(math.inf).median())


def _height_of_tanh(values: Tensor) -> float | None:
    """Return H if many of these lines of four nodes are exactly H tanh of a linear function.

    The grid need not reach the level at which a tanh saturates, but a flat face reveals it.
    """
    values = values / (size := values.abs().amax(0))
    low, middle, high = values[:-2], values[1:-1], values[2:]
    bends = low + high - 2 * middle
    heights = (middle * (2 * low * high - middle * (low + high)) / bends).sqrt()
    # The two estimates agree for any odd profile if the surface is halfway between the nodes.
    telling = (bends.abs().amin(0) > _EXACT) & ((values[1] + values[2]).abs() > 1e-3)
    exact = telling & ((heights[0] / heights[1] - 1).abs() < _EXACT) & (heights[0] > 1)
    if exact.sum() <= _EXACT_LINES * len(size):
        return None
    return float((heights[0] * size)[exact].median())


def _bounded(inverse: Callable[[Tensor], Tensor], height: float) -> Callable[[Tensor], Tensor]:
    """Return the inverse of a profile from -1 to 1, for one from -`height` to `height`."""
    return lambda x: inverse((x / height).clamp(-_ALMOST_ONE, _ALMOST_ONE))


def _inverses(depth: float, height: float) -> list[Callable[[Tensor], Tensor]]:
    """Return the inverses of the profiles, for a level set that stays above -`depth`, and within
    `height` of zero."""

    def power(exponent: float) -> Callable[[Tensor], Tensor]:
        return lambda x: x * x.abs().clamp(1e-100, 1e100) ** (exponent - 1)

    saturating = torch.atanh, torch.erfinv, lambda x: torch.tan(math.pi / 2 * x)
    return [
        *map(power, (1 / 3, 1 / 2, 2, 3)),
        *(_bounded(inverse, height) for inverse in saturating),
        lambda x: torch.log1p((x / depth).clamp(min=-_ALMOST_ONE)),
    ]
