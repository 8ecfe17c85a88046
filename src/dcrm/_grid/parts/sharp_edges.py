"""Restoring the sharp edges and corners that marching squares and cubes cut off.

In each plane of nodes, the surface's crossings with the grid's edges form an outline. Where two
straight runs of it are joined by a single segment, that segment is a chamfer, and the runs are
extended until they meet at a *bend*. A cell with three or more bends holds a corner. This follows
cubical marching squares (Ho et al., Computer Graphics Forum 24, 2005), but takes the tangents from
the outline itself, so that it does not depend on the level set's slope.

Lengths are in cells.
"""

from itertools import combinations
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from dcrm._grid.parts.crossings import Array, Edges, strides_of

# A chamfer turns the outline by an angle in this range. Less is taken for a smooth curve.
_LEAST_TURN, _MOST_TURN = np.radians(25), np.radians(170)
# From this angle on, one straight side is proof enough, as the other face may be narrow.
_PLAIN_TURN = np.radians(70)
# A chamfer's ends are curved at least this many times more than the straight runs beside it.
_CONTRAST = 3.0
# A face is continued as a curve up to this curvature. A tighter one may be an edge itself.
_MOST_CURVATURE = 0.25
_ROUNDING = 1e-9


class Bends(NamedTuple):
    #: The two crossings that each bend lies between, by their places among the edges.
    first: np.ndarray
    second: np.ndarray
    #: [bend, axis]: its position, relative to the inner node of its first crossing.
    offsets: Tensor


def find_bends(inside: np.ndarray, edges: Edges, numbers: np.ndarray, offsets: Tensor) -> Bends:
    """Return the bends in all planes of nodes.

    `numbers` is [axis, low node]: the place of each cut edge among `edges`. `offsets` is
    [edge, axis]: where the surface crosses each, relative to its inner node.
    """
    nodes = np.transpose(np.unravel_index(edges.inner, inside.shape))
    plain, found = offsets.detach().numpy(), []
    for plane in map(list, combinations(range(inside.ndim), 2)):
        own = np.flatnonzero(np.isin(edges.axes, plane))
        following, squares = _following(inside, edges, numbers, own, plane)
        own, following = own[following >= 0], following[following >= 0]
        steps = (nodes[following] - nodes[own]) + (plain[following] - plain[own])
        chosen, quarters, curvatures = _chamfers(own, following, steps[:, plane], len(nodes))
        before, chamfer, after = (
            torch.from_numpy(nodes[following[k]] - nodes[own[k]])
            + (offsets[following[k]] - offsets[own[k]])
            for k in chosen
        )
        turned = np.zeros((inside.ndim,) * 2)
        turned[plane, plane[::-1]] = 1, -1
        before, after = (
            torch.where(torch.from_numpy(square[:, None]), run @ torch.from_numpy(turned), run)
            for run, square in zip((before, after), quarters, strict=True)
        )
        first, second = own[chosen[1]], following[chosen[1]]
        # A curved face goes on turning between its last segment and the bend.
        reach = _reach(before, chamfer, after, plane)
        legs = reach * before, chamfer - reach * before
        bent = []
        for run, leg, curvature in zip((before, after), legs, curvatures, strict=True):
            length = (run.norm(dim=1) + leg.norm(dim=1)) / 2
            angle = (torch.from_numpy(curvature) * length)[:, None]
            bent.append(run + angle * (run @ torch.from_numpy(turned)))
        before, after = bent
        reach = _reach(before, chamfer, after, plane)
        low = np.transpose(np.unravel_index(squares[first], inside.shape)) - nodes[first]
        start = offsets[first] - torch.from_numpy(low)
        bends = _held_in_cell(start + chamfer / 2, start + reach * before)
        areas = _cross((bends - start)[:, plane], chamfer[:, plane]).abs().detach().numpy()
        kept = np.flatnonzero(areas > 1e-12)
        found.append((first[kept], second[kept], (bends + torch.from_numpy(low))[kept]))
    firsts, seconds, positions = zip(*found, strict=True)
    return Bends(np.concatenate(firsts), np.concatenate(seconds), torch.cat(positions))


def _reach(before: Tensor, chamfer: Tensor, after: Tensor, plane: list[int]) -> Tensor:
    """Return the multiple of `before` from a chamfer's start to its bend, as a column."""
    across = after[:, plane]
    return (_cross(chamfer[:, plane], across) / _cross(before[:, plane], across))[:, None]


def _following(
    inside: np.ndarray, edges: Edges, numbers: np.ndarray, own: np.ndarray, plane: list[int]
) -> tuple[np.ndarray, np.ndarray]:
    """Walk one square along the outline, with the part on the left, from the edges `own`.

    Return the edge that is reached from each, or -1 at the grid's edge; and for all edges, the
    lowest node of the square that was crossed.
    """
    flat, strides = inside.ravel(), strides_of(inside.shape)
    axes, inner, outer = (column[own] for column in edges)
    across = sum(plane) - axes
    sign = np.sign(outer - inner) * np.where(axes == plane[0], 1, -1)
    counts = np.take(inside.shape, across)
    ahead = inner // strides[across] % counts + sign
    on_grid = (ahead >= 0) & (ahead < counts)
    step = sign * strides[across] * on_grid
    turns_right, goes_on = flat[outer + step], flat[inner + step]
    low = np.minimum(inner, outer)
    reached = np.where(
        turns_right | ~goes_on,
        numbers[across, np.where(turns_right, outer, inner) + step.clip(max=0)],
        numbers[axes, low + step],
    )
    squares = np.zeros(len(edges.axes), int)
    squares[own] = low + step.clip(max=0)
    return np.where(on_grid, reached, -1), squares


def _chamfers(
    starts: np.ndarray, ends: np.ndarray, steps: np.ndarray, count: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return each chamfer's segment and those that give its faces, as [before, chamfer, after];
    and for [before, after], whether the face is at right angles to that segment instead, and the
    rate at which it turns to the left on its way to the chamfer.

    Segment k runs by `steps[k]` from the crossing `starts[k]` to `ends[k]`, of `count` crossings.
    """
    # One more segment, of no known direction, stands for all that are off the grid.
    last = len(starts)
    steps = np.vstack([steps, [np.nan, np.nan]])
    lengths = np.hypot(*steps.T)

    def neighbours(meeting: np.ndarray, leaving: np.ndarray) -> np.ndarray:
        by_crossing = np.full(count, last)
        by_crossing[meeting] = np.arange(last)
        found = np.append(by_crossing[leaving], last)
        for _ in range(2):  # the crossings at a node on the surface coincide
            found = np.where(lengths[found] < _ROUNDING, found[found], found)
        return found

    before, after = neighbours(ends, starts), neighbours(starts, ends)
    with np.errstate(all="ignore"):
        dots = (steps * steps[after]).sum(1)
        turns = np.arctan2(_cross(steps, steps[after]), dots)
        curvatures = 2 * np.abs(turns) / (lengths + lengths[after])
        angles = np.abs(turns[before] + turns)
        some = (turns[before] * turns > 0) & (angles > _LEAST_TURN) & (angles < _MOST_TURN)
        some = np.flatnonzero(some & (lengths >= _ROUNDING))
        # A segment that is exactly parallel to an axis is straight, however short its face is.
        is_oblique = ~(np.abs(steps).min(1) < 1e-6 * lengths)
        behind = curvatures[before[before]] * is_oblique[before]
        ahead = curvatures[after] * is_oblique[after]
        beside = np.where(angles > _PLAIN_TURN, np.fmin(behind, ahead), np.fmax(behind, ahead))
        ratios = (beside + 1e-7) / np.minimum(curvatures[before], curvatures)

        # A wall that holds one row of nodes ends in a single crossing. That end is made square.
        returning = after[after]
        cosines = (steps[before] * steps[returning]).sum(1) / (lengths[before] * lengths[returning])
        half_turn = np.abs(turns[before] + turns + turns[after]) > _MOST_TURN
        is_straight = np.fmax(behind, ahead[after]) < curvatures / _CONTRAST**2
        going = np.flatnonzero((cosines < -0.995) & half_turn & is_straight & (lengths > _ROUNDING))
    coming = after[going]

    # Two segments in a row cannot both be chamfers. The clearer wins, or else the squarer.
    some = some[ratios[some] < 1 / _CONTRAST]
    costs = np.full(last + 1, np.inf)
    costs[some] = ratios[some] + np.abs(angles[some] / np.pi - 0.5) / 5
    costs[going] = costs[coming] = -1
    rivals = np.minimum(costs[before[some]], costs[after[some]])
    some = some[costs[some] < rivals - _ROUNDING]
    coming = np.setdiff1d(coming, going)
    segments = [
        (before[some], some, after[some]),
        (before[going], going, before[going]),
        (after[coming], coming, after[coming]),
    ]
    quarters = np.repeat([[0, 0, 1], [0, 1, 0]], [len(some), len(going), len(coming)], 1)
    # A face is curved only if two vertices in a row agree on it, as those of a polygon do not.
    signed, rates = np.nan_to_num(np.copysign(curvatures, turns), posinf=0, neginf=0), []
    for sign, nearest, onward in ((1, before[before[some]], before), (-1, after[some], after)):
        near, far = signed[nearest], signed[onward[nearest]]
        is_curved = (np.abs(near - far) < np.abs(near) / 2) & (np.abs(near) < _MOST_CURVATURE)
        rates.append(np.pad(sign * near * is_curved, (0, len(going) + len(coming))))
    return np.hstack(segments), quarters > 0, np.array(rates)


def _cross(first: Array, second: Array) -> Array:
    return first[:, 0] * second[:, 1] - first[:, 1] * second[:, 0]


def _held_in_cell(inner: Tensor, points: Tensor) -> Tensor:
    """Return the points, each drawn towards its `inner` point until it is within the unit cell."""
    steps = points - inner
    beyond = (points < -_ROUNDING) | (points > 1 + _ROUNDING)
    allowed = (points.clamp(0, 1) - inner) / steps.where(beyond, 1.0)
    return inner + steps * allowed.where(beyond, 1.0).amin(1, keepdim=True)


def corner_points(loops: Tensor, is_bend: np.ndarray) -> tuple[np.ndarray, Tensor]:
    """Return which of these polygons go round a corner, and the corner's position in each.

    `loops` is [polygon, vertex, axis] within a cell, and `is_bend` [polygon, vertex]. A crossing
    and its two neighbours span one of the faces that meet at the corner.
    """
    normals = torch.linalg.cross(loops.roll(-1, 1) - loops, loops.roll(1, 1) - loops)
    squares = normals.square().sum(2)
    weights = (torch.from_numpy(~is_bend) & (squares > 1e-24)) / squares.clamp(min=1e-24)
    planes = weights[..., None, None] * normals[..., None] * normals[..., None, :]
    matrices = planes.sum(1)
    meet = np.flatnonzero(np.linalg.det(matrices.detach().numpy()) > 0.05)
    corners = torch.linalg.solve(matrices[meet], (planes @ loops[..., None]).sum(1)[meet, :, 0])
    return meet, _held_in_cell(loops[meet].mean(1), corners)
