"""Where a level set is zero on the edges between a grid's nodes.

Linear interpolation finds that place only if the level set is close to a distance. Here it comes
from a parabola through whichever nodes on the edge's line are smoothest, as in ENO schemes with
subcell resolution (Harten, J. Comput. Phys. 83, 1989). So a kink, a jump in slope or a huge value
on one side of the surface does not move the zero.
"""

from typing import NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor

Array = TypeVar("Array", np.ndarray, Tensor)

# Values beyond this magnitude count as infinite. Products of a few of them are still finite.
_HUGE = 1e60
# A node that is within this fraction of an edge from the surface is put on it.
_ON_SURFACE = 1e-6
# A value under this fraction of the level set's rise across a cell is rounding error.
_ROUNDING = 1e-11


class Edges(NamedTuple):
    """The edges that join a node inside the part to one outside, by flat node numbers."""

    axes: np.ndarray
    inner: np.ndarray
    outer: np.ndarray

    @property
    def low(self) -> np.ndarray:
        return np.minimum(self.inner, self.outer)


def strides_of(shape: tuple[int, ...]) -> np.ndarray:
    """Return how much a node's flat number grows with a step along each axis."""
    return np.cumprod([1, *shape[:0:-1]])[::-1]


def cut_edges(inside: np.ndarray) -> Edges:
    """Return the edges whose two ends differ in `inside`."""
    flat, columns = inside.ravel(), []
    for axis, stride in enumerate(strides_of(inside.shape)):
        low = np.flatnonzero(flat[:-stride] != flat[stride:])
        low = low[low // stride % inside.shape[axis] < inside.shape[axis] - 1]
        rising = flat[low]
        columns.append((np.full(len(low), axis), low + stride * ~rising, low + stride * rising))
    return Edges(*map(np.concatenate, zip(*columns, strict=True)))


def lines_through(level_set: Tensor, edges: Edges) -> tuple[Tensor, Tensor]:
    """Return the level set at six nodes along each edge's line, and which of them are on the grid.

    Both are (6, edges), and run outwards: row 2 is the edge's inner node and row 3 its outer one.
    """
    shape, step = tuple(level_set.shape), edges.outer - edges.inner
    counts, steps = np.take(shape, edges.axes), np.arange(-2, 4)[:, None]
    along = edges.inner // np.abs(step) % counts + steps * np.sign(step)
    exists = (along >= 0) & (along < counts)
    values = level_set.take(torch.from_numpy(edges.inner + steps * step * exists))
    values = values.clamp(-_HUGE, _HUGE)
    # The grid may end just beyond a kink. The slope there is then taken from parallel edges.
    slopes = values.detach().diff(dim=0).numpy()
    for beyond, end, other, sign in ((4, 3, 1, 1), (1, 2, 3, -1)):
        kinked = ~exists[beyond] & exists[5 - beyond] & (slopes[other] < 0.999 * slopes[2])
        if len(some := np.flatnonzero(kinked)):
            rise = _steepest_nearby(level_set, Edges(*(each[some] for each in edges)))
            places = torch.tensor(beyond), torch.from_numpy(some)
            values = values.index_put(places, values[end, some] + sign * rise)
            exists[beyond, some] = True
    return values, torch.from_numpy(exists)


def _steepest_nearby(level_set: Tensor, edges: Edges) -> Tensor:
    """Return the greatest rise along the cut edges that lie beside each, within two cells."""
    shape, dim = tuple(level_set.shape), level_set.ndim
    offsets = (np.argwhere(np.ones((5,) * dim)) - 2) * (np.arange(dim) != edges.axes[:, None, None])
    nodes = np.transpose(np.unravel_index(edges.inner, shape))[:, None] + offsets
    inner = nodes.clip(0, np.subtract(shape, 1)) @ strides_of(shape)
    outer = inner + (edges.outer - edges.inner)[:, None]
    low, high = (level_set.take(torch.from_numpy(k)).clamp(-_HUGE, _HUGE) for k in (inner, outer))
    return ((high - low) * ((low <= 0) & (high >= 0))).amax(1)


def zero_fractions(values: Tensor, exists: Tensor) -> Tensor:
    """Return how far from its inner node each edge meets the surface, from 0 to 1.

    The arguments are as `lines_through` returns them. The result is differentiable in the values.
    """
    slopes = values.diff(dim=0)
    rise = slopes[2].where(slopes[2] > 0, 1.0)
    values, slopes = values / rise, slopes / rise
    # Second differences at rows 1 to 4. One that the grid's edge hides is borrowed from inside.
    bends, known = slopes.diff(dim=0), exists[:-2] & exists[2:]
    # On a flat face they are rounding errors, whose signs and ratios must decide nothing.
    bends = bends - bends.detach() * (bends.abs() < _ROUNDING)
    far_in, near_in, near_out, far_out = (bends * known).unbind()
    smooth = _minmod(near_in.where(known[1], far_out), near_out.where(known[2], far_in))
    central = _root(-values[2], 1 - smooth / 2, smooth).clamp(0, 1)

    # If the edge holds a kink, the zero is that of the smooth piece on one of its sides.
    near_in, near_out = near_in.where(known[1], near_out), near_out.where(known[2], near_in)
    rough_in, rough_out = far_in.where(known[0], far_out), far_out.where(known[3], far_in)
    kink = near_in * near_out
    inner = _side(-values[2], slopes[1] * exists[1], far_in, rough_in, kink)
    outer = _side(values[3], slopes[3] * exists[4], -far_out, rough_out, kink)
    # A piece may be too short to look smooth, but must hold the zero if the other has none.
    jump = _minmod(near_in, near_out).abs().clamp(min=1e-30)
    fractions = central
    for side, zero, other, rough in (
        (inner, inner.linear, outer, rough_out),
        (outer, 1 - outer.linear, inner, rough_in),
    ):
        other_is_smooth = (2 - 20 * rough.abs() / jump).clamp(0, 1) * (jump > 1e-30)
        fractions = fractions.lerp(zero, other_is_smooth * (~other.on_edge & (side.linear < 1)))
    fractions = fractions.lerp(inner.zero, inner.trust).lerp(1 - outer.zero, outer.trust)
    # Where both have a zero, a maximum of two pieces has the first and a minimum the last.
    inner_wins = (inner.zero <= 1 - outer.zero) == (near_in + near_out >= 0)
    return fractions.lerp(inner.zero, inner.trust * outer.trust * inner_wins)


def _minmod(first: Tensor, second: Tensor) -> Tensor:
    return first.where(first.abs() < second.abs(), second) * (first * second > 0)


def _root(gap: Tensor, slope: Tensor, curvature: Tensor) -> Tensor:
    """Return the least t >= 0 at which slope t + curvature t² / 2 equals `gap`."""
    discriminant = (slope**2 + 2 * curvature * gap).clamp(min=1e-200)
    return 2 * gap / (slope + discriminant.sqrt()).clamp(min=1e-100)


class _Side(NamedTuple):
    """What the nodes on one side of an edge say of its zero, measured from that side."""

    #: By the parabola through three nodes, and by the line through two. Both are at most 1.
    zero: Tensor
    linear: Tensor
    #: Whether the parabola's zero is on the edge; and if so, how smooth the side is, from 0 to 1.
    on_edge: Tensor
    trust: Tensor


def _side(gap: Tensor, slope: Tensor, curvature: Tensor, roughness: Tensor, kink: Tensor) -> _Side:
    """Extrapolate from a node that is `gap` short of zero, in units of the rise along the edge.

    The side counts as smooth if its `roughness` is a quarter of the second differences across the
    edge, whose product is `kink`, and not at all from a half. Its own slope is allowed for.
    """
    rising = slope > 1e-70
    slope = slope.where(rising, 1.0)
    size = kink.abs().clamp(1e-30, 1e30)
    relative = (roughness / slope).clamp(-1, 1) ** 2 / size.clamp(max=1)
    # Second differences of opposite signs are a jump only if they dwarf those of a steep profile.
    ratio = roughness**2 / size.where(kink > 0, size / 100)
    ratio = torch.minimum(ratio, relative.where(rising, ratio)).clamp(1 / 16, 1 / 4)
    smoothness = (1 - 4 * ratio) / 0.75
    zero = _root(gap / slope, 1 + curvature / slope / 2, curvature / slope)
    on_edge = rising & (zero <= 1 + _ON_SURFACE)
    linear = (gap / slope).clamp(max=1).where(rising, 1.0)
    return _Side(zero.clamp(0, 1), linear, on_edge, smoothness * on_edge)


def snapped(level_set: Tensor, edges: Edges) -> tuple[Tensor, Edges, Tensor]:
    """Return the level set with exact zeros at the nodes that the surface all but passes through.

    `edges` are its `cut_edges`, with a zero counting as inside. The new ones are returned too, and
    their `zero_fractions`.
    """
    values, exists = lines_through(level_set, edges)
    rises = values.detach()[1:5].diff(dim=0).abs().median(0).values.numpy()
    plain = level_set.detach().numpy().ravel()
    noise = _ROUNDING * float(np.quantile(rises, 0.9)) if len(rises) else 0.0
    on_surface = np.flatnonzero((plain < noise) & (plain > -noise))
    fractions = zero_fractions(values, exists)
    # The nodes of a face are found first, then those of its rim, and then its corners.
    for _ in range(level_set.ndim):
        found = fractions.detach().numpy()
        near = edges.inner[found < _ON_SURFACE], edges.outer[found > 1 - _ON_SURFACE]
        on_surface = np.concatenate([on_surface, *near])
        on_surface = np.unique(on_surface[plain[on_surface] != 0])
        if not len(on_surface):
            break
        nodes = torch.from_numpy(on_surface)
        level_set = level_set.put(nodes, -level_set.detach().take(nodes), accumulate=True)
        plain = level_set.detach().numpy().ravel()
        edges = cut_edges(level_set.detach().numpy() <= 0)
        fractions = zero_fractions(*lines_through(level_set, edges))
    return level_set, edges, fractions
