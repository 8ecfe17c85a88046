"""Marching squares and cubes: the polygons in one cell, for each set of corners that are inside.

Corners are numbered as by `Grid.corners`. A vertex is a pair of corners: one inside and one
outside, between which the surface passes, or the same corner twice. A polygon's vertices are in
the order that makes its normal point outwards. In two dimensions a polygon is a segment.
"""

from functools import cache
from itertools import pairwise

import numpy as np

Vertex = tuple[int, int]


@cache
def table(dim: int, face: int | None) -> np.ndarray:
    """Return the polygons as [set of corners as bits, polygon, vertex, end], padded with -1.

    With no `face`, they are the cut through the cell. Otherwise they are the part of that face
    which is inside. A face's number is twice its axis, plus 1 for the high face.
    """
    rows = [_polygons(dim, face, bits) for bits in range(2**2**dim)]
    longest = max(len(polygon) for row in rows for polygon in row)
    whole = np.full((len(rows), max(map(len, rows)), longest, 2), -1, np.int8)
    for bits, row in enumerate(rows):
        for index, polygon in enumerate(row):
            whole[bits, index, : len(polygon)] = polygon
    return whole


def _polygons(dim: int, face: int | None, bits: int) -> list[list[Vertex]]:
    if dim == 2 and face is None:
        return [[*cut] for cut in _cuts(_clipped((0, 2, 3, 1), bits))]
    if dim == 2:
        a, b = [(1, 0), (2, 3), (0, 2), (3, 1)][face or 0]
        ends = [(a, a) if bits >> a & 1 else (b, a), (b, b) if bits >> b & 1 else (a, b)]
        return [ends] if (bits >> a | bits >> b) & 1 else []
    if face is None:
        return _loops(bits)
    return [polygon] if (polygon := _clipped(_cycle(face), bits)) else []


def _cycle(face: int) -> tuple[int, ...]:
    """Return the corners of a cube's face, anticlockwise as seen from outside."""
    axis, high = divmod(face, 2)
    own, first, second = (4 >> (axis + k) % 3 for k in range(3))
    return tuple(high * own + step for step in (0, first, first + second, second)[:: 2 * high - 1])


def _clipped(cycle: tuple[int, ...], bits: int) -> list[Vertex]:
    """Return the polygon that is inside of a square, which may be empty.

    Two inside corners on a diagonal are joined, so that an oblique wall of one cell stays whole.
    """
    polygon = []
    for corner, following in pairwise((*cycle, cycle[0])):
        if bits >> corner & 1:
            polygon.append((corner, corner))
        if (bits >> corner ^ bits >> following) & 1:
            polygon.append((corner, following) if bits >> corner & 1 else (following, corner))
    return polygon


def _cuts(polygon: list[Vertex]) -> list[tuple[Vertex, Vertex]]:
    """Return the sides of a clipped square that run across it."""
    sides = pairwise([*polygon, *polygon[:1]])
    return [(start, end) for start, end in sides if start[0] != start[1] and end[0] != end[1]]


def _loops(bits: int) -> list[list[Vertex]]:
    """Return the closed loops that the cuts across a cube's six faces form."""
    cuts = (cut for face in range(6) for cut in _cuts(_clipped(_cycle(face), bits)))
    following, loops = {end: start for start, end in cuts}, []
    while following:
        loop = [next(iter(following))]
        while (vertex := following.pop(loop[-1])) != loop[0]:
            loop.append(vertex)
        loops.append(loop)
    return loops
