"""Marching squares and cubes: the polygons in one cell, for each set of corners that are inside.

Corners are numbered as by `Grid.corners`. A vertex is a pair of corners: one inside and one
outside, between which the surface passes, or the same corner twice. A polygon's vertices are in
the order that makes its normal point outwards. In two dimensions a polygon is a segment.
"""

from functools import cache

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
        return [[each[-1], each[0]] for each in _clipped((0, 2, 3, 1), bits) if _is_cut(each)]
    if dim == 2:
        a, b = [(1, 0), (2, 3), (0, 2), (3, 1)][face or 0]
        ends = [(a, a) if bits >> a & 1 else (b, a), (b, b) if bits >> b & 1 else (a, b)]
        return [ends] if (bits >> a | bits >> b) & 1 else []
    return _loops(bits) if face is None else _clipped(_cycle(face), bits)


def _cycle(face: int) -> tuple[int, ...]:
    """Return the corners of a cube's face, anticlockwise as seen from outside."""
    axis, high = divmod(face, 2)
    own, first, second = (4 >> (axis + k) % 3 for k in range(3))
    return tuple(high * own + step for step in (0, first, first + second, second)[:: 2 * high - 1])


def _clipped(cycle: tuple[int, ...], bits: int) -> list[list[Vertex]]:
    """Return a polygon for each run of a square's corners that are inside.

    Two inside corners on a diagonal stay apart, so cells that share the square agree on it.
    """
    inside = [bool(bits >> corner & 1) for corner in cycle]
    if all(inside):
        return [[(corner, corner) for corner in cycle]]
    polygons = []
    for start in (k for k in range(4) if inside[k] and not inside[k - 1]):
        turned = cycle[start:] + cycle[:start]
        length = (inside[start:] + inside[:start]).index(False)
        corners = [(corner, corner) for corner in turned[:length]]
        polygons.append([(turned[0], turned[-1]), *corners, (turned[length - 1], turned[length])])
    return polygons


def _is_cut(polygon: list[Vertex]) -> bool:
    return polygon[0][0] != polygon[0][1]


def _loops(bits: int) -> list[list[Vertex]]:
    """Return the closed loops that the cuts across a cube's six faces form."""
    polygons = (each for face in range(6) for each in _clipped(_cycle(face), bits))
    following, loops = {each[0]: each[-1] for each in polygons if _is_cut(each)}, []
    while following:
        loop = [next(iter(following))]
        while (vertex := following.pop(loop[-1])) != loop[0]:
            loop.append(vertex)
        loops.append(loop)
    return loops
