"""Random shapes, each described twice: by its faces' signed distances, and by mapped blocks.

dcrm sees only the distances, and the reference solver only the blocks. Lengths are of order one,
and points are arrays (dim, ...).
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import pairwise, product

import numpy as np
from numpy.random import Generator

#: Maps a parameter from 0 to 1 to a point.
Curve = Callable[[np.ndarray], np.ndarray]


@dataclass(frozen=True)
class Face:
    """A smooth face. The part lies where every face's `distance` is negative.

    A plane has its outward `normal`. A circle, a sphere or a cylinder along z has a `centre` in
    the axes along which it curves, and a `radius` that is negative for a hole.
    """

    distance: Callable[[np.ndarray], np.ndarray]
    normal: np.ndarray | None = None
    centre: np.ndarray | None = None
    radius: float | None = None


@dataclass(frozen=True)
class Block:
    """A map from the unit square or cube, and the relative number of elements along each axis."""

    map: Callable[..., np.ndarray]
    divisions: tuple[float, ...]


@dataclass(frozen=True)
class Shape:
    """`feature` is the smallest radius, wall or face, and `sharpest` the smallest edge's angle.

    A slender bar has a `length`. It lies along the last axis, and its last two faces are its ends.
    """

    name: str
    faces: tuple[Face, ...]
    blocks: tuple[Block, ...]
    feature: float
    sharpest: float = np.pi / 2
    right_angled: bool = True
    length: float | None = None

    @property
    def dim(self) -> int:
        return len(self.blocks[0].divisions)


def _plane(normal: object, point: object) -> Face:
    unit = np.array(normal, float) / np.linalg.norm(normal)
    return Face(lambda x: np.tensordot(unit, x[: len(unit)], 1) - unit @ point, normal=unit)


def _round(centre: object, radius: float) -> Face:
    middle = np.array(centre, float)

    def distance(x: np.ndarray) -> np.ndarray:
        away = np.linalg.norm(np.moveaxis(x[: len(middle)], 0, -1) - middle, axis=-1)
        return np.sign(radius) * (away - abs(radius))

    return Face(distance, centre=middle, radius=radius)


def _sides(corners: np.ndarray) -> tuple[Face, ...]:
    """Return the faces of a convex polygon, whose corners run anticlockwise."""
    edges = pairwise([*corners, corners[0]])
    return tuple(_plane((b[1] - a[1], a[0] - b[0]), a) for a, b in edges)


def _corners(left: float, right: float, bottom: float, top: float) -> np.ndarray:
    return np.array([(right, bottom), (right, top), (left, top), (left, bottom)], float)


def _line(start: object, end: object) -> Curve:
    return lambda s: np.multiply.outer(start, 1 - s) + np.multiply.outer(end, s)


def _arc(radius: float, start: float, end: float, centre: tuple[float, float] = (0, 0)) -> Curve:
    def point(s: np.ndarray) -> np.ndarray:
        angle = start + (end - start) * s
        return np.stack([centre[0] + radius * np.cos(angle), centre[1] + radius * np.sin(angle)])

    return point


def _ruled(first: Curve, second: Curve, along: float = 1, across: float = 1) -> Block:
    return Block(lambda s, t: (1 - t) * first(s) + t * second(s), (along, across))


def _fan(radius: float, outline: np.ndarray) -> tuple[Block, ...]:
    """Return the blocks between a hole at the origin and a chain of corners round it."""
    angles = np.unwrap(np.arctan2(outline[:, 1], outline[:, 0]))
    return tuple(
        _ruled(_arc(radius, *turn), _line(*edge))
        for turn, edge in zip(pairwise(angles), pairwise(outline), strict=True)
    )


def disc(rng: Generator) -> Shape:
    core, angles = _corners(-0.4, 0.4, -0.4, 0.4), np.pi * (np.arange(5) / 2 - 0.25)
    rim = [
        _ruled(_line(*edge), _arc(1, *turn), 0.7, 0.7)
        for edge, turn in zip(pairwise([*core, core[0]]), pairwise(angles), strict=True)
    ]
    middle = _ruled(_line(core[0], core[1]), _line(core[3], core[2]), 0.7, 0.7)
    return Shape("disc", (_round((0, 0), 1),), (middle, *rim), 1)


def _annulus(rng: Generator, angles: np.ndarray) -> Shape:
    outer = rng.uniform(1.7, 2.4)
    blocks = tuple(_ruled(_arc(1, *turn), _arc(outer, *turn)) for turn in pairwise(angles))
    return Shape("ring", (_round((0, 0), -1), _round((0, 0), outer)), blocks, min(1, outer - 1))


def ring(rng: Generator) -> Shape:
    return _annulus(rng, np.linspace(0, 2 * np.pi, 5))


def sector(rng: Generator) -> Shape:
    angle = np.pi / 2 if rng.random() < 0.6 else rng.uniform(1.1, 2.4)
    whole = _annulus(rng, np.linspace(0, angle, 3))
    cuts = _plane((0, -1), (0, 0)), _plane((-np.sin(angle), np.cos(angle)), (0, 0))
    return replace(whole, name="sector", faces=whole.faces + cuts)


def _rectangle(width: float, height: float, *divisions: float) -> Shape:
    corners = _corners(0, width, 0, height)
    block = _ruled(_line(corners[3], corners[0]), _line(corners[2], corners[1]), *divisions)
    return Shape("rectangle", _sides(corners), (block,), min(width, height))


def rectangle(rng: Generator) -> Shape:
    return _rectangle(rng.choice([1, 2, rng.uniform(1, 2)]), 1, 1.6, 1.3)


def polygon(rng: Generator) -> Shape:
    count = rng.integers(3, 7)
    angles = (np.arange(count) + rng.uniform(-0.12, 0.12, count)) * 2 * np.pi / count
    corners = np.c_[np.cos(angles), np.sin(angles)]
    edges = np.roll(corners, -1, 0) - corners
    middles, lengths = corners + edges / 2, np.linalg.norm(edges, axis=1)
    blocks = tuple(
        _ruled(_line(corners[k], middles[k]), _line(middles[k - 1], (0, 0)), 0.7, 0.7)
        for k in range(count)
    )
    tangents = edges / lengths[:, None]
    sharpest = np.arccos(-(tangents * np.roll(tangents, 1, 0)).sum(1)).min()
    feature = min(lengths.min(), 2 * np.linalg.norm(middles, axis=1).min())
    return Shape("polygon", _sides(corners), blocks, feature, sharpest, right_angled=False)


def plate_with_hole(rng: Generator) -> Shape:
    reach = rng.uniform(1.9, 3.5, 4)
    corners = _corners(*reach * (-1, 1, -1, 1))
    faces = (*_sides(corners), _round((0, 0), -1))
    blocks = _fan(1, np.vstack([corners, corners[0]]))
    return Shape("plate with a hole", faces, blocks, min(1, reach.min() - 1))


def notched_corner(rng: Generator) -> Shape:
    width, height = rng.uniform(2, 3, 2)
    faces = (*_sides(_corners(0, width, 0, height)), _round((0, 0), -1))
    outline = np.array([(width, 0), (width, height), (0, height)])
    return Shape("notched corner", faces, _fan(1, outline), 1)


def notched_edge(rng: Generator) -> Shape:
    left, right, top = rng.uniform(2, 3.5, 3)
    corners = _corners(-left, right, 0, top)
    return Shape("notched edge", (*_sides(corners), _round((0, 0), -1)), _fan(1, corners), 1)


def bracket(rng: Generator) -> Shape:
    """Return an L, whose inner corner is a fillet of radius 1 about the origin."""
    (left, bottom), (right, top) = -1 - rng.uniform(1, 2, 2), rng.uniform(1, 2.5, 2)

    def fillet(x: np.ndarray) -> np.ndarray:
        beyond = np.linalg.norm(np.minimum(x[:2], 0), axis=0) - x[:2].min(0).clip(0)
        return 1 - beyond

    blocks = (
        *_fan(1, np.array([(left, 0), (left, bottom), (0, bottom)])),
        _ruled(_line((-1, 0), (-1, top)), _line((left, 0), (left, top))),
        _ruled(_line((0, -1), (right, -1)), _line((0, bottom), (right, bottom))),
    )
    return Shape("bracket", (*_sides(_corners(left, right, bottom, top)), Face(fillet)), blocks, 1)


def bar(rng: Generator) -> Shape:
    length = rng.uniform(8, 25)
    strip = _rectangle(1, length, 0.5, 5)
    right, top, left, bottom = strip.faces
    return replace(strip, name="bar", faces=(left, right, bottom, top), length=length)


def _extruded(profile: Shape, name: str, height: float, layers: float) -> Shape:
    def lifted(block: Block) -> Block:
        return Block(
            lambda s, t, z: np.stack([*block.map(s, t), height * z]), (*block.divisions, layers)
        )

    sides = [
        face if face.normal is None else replace(face, normal=np.r_[face.normal, 0])
        for face in profile.faces
    ]
    ends = _plane((0, 0, -1), (0, 0, 0)), _plane((0, 0, 1), (0, 0, height))
    blocks, feature = tuple(map(lifted, profile.blocks)), min(profile.feature, height)
    return replace(profile, name=name, faces=(*sides, *ends), blocks=blocks, feature=feature)


def box(rng: Generator) -> Shape:
    return _extruded(rectangle(rng), "box", rng.choice([1, rng.uniform(1, 1.6)]), 1.3)


def prism(rng: Generator) -> Shape:
    profile = (polygon, sector, notched_corner)[rng.integers(3)](rng)
    return _extruded(profile, f"prism on a {profile.name}", rng.uniform(1, 1.5), 1.3)


def shaft(rng: Generator) -> Shape:
    return _extruded(disc(rng), "shaft", rng.uniform(1.5, 4), 1.7)


def tube(rng: Generator) -> Shape:
    return _extruded(ring(rng), "tube", rng.uniform(1, 2), 1.3)


def beam(rng: Generator) -> Shape:
    length, section = rng.uniform(7, 10), _rectangle(rng.uniform(1, 1.4), 1, 0.7, 0.7)
    return replace(_extruded(section, "beam", length, 4), length=length)


def _shell(inner: Callable[[np.ndarray], np.ndarray], outer: float, layers: float) -> list[Block]:
    """Return a cubed sphere's six blocks. `inner` maps the surface of the cube [-1, 1]^3."""

    def block(axis: int, side: int) -> Block:
        def point(s: np.ndarray, t: np.ndarray, r: np.ndarray) -> np.ndarray:
            across = np.tan(np.pi / 4 * (2 * np.stack([s, t]) - 1))
            on_cube = np.insert(across, axis, side, 0)
            return (1 - r) * inner(on_cube) + r * outer * _unit(on_cube)

        return Block(point, (1, 1, layers))

    return [block(axis, side) for axis, side in product(range(3), (-1, 1))]


def _unit(x: np.ndarray) -> np.ndarray:
    return x / np.linalg.norm(x, axis=0)


def ball(rng: Generator) -> Shape:
    core = Block(lambda *s: 0.35 * np.tan(np.pi / 4 * (2 * np.stack(s) - 1)), (1, 1, 1))
    return Shape("ball", (_round((0, 0, 0), 1),), (core, *_shell(lambda x: 0.35 * x, 1, 0.6)), 1)


def hollow_ball(rng: Generator) -> Shape:
    outer = rng.uniform(1.9, 2.1)
    faces = _round((0, 0, 0), -1), _round((0, 0, 0), outer)
    return Shape("hollow ball", faces, tuple(_shell(_unit, outer, 1)), min(1, outer - 1))


PLANE = (disc, ring, sector, rectangle, polygon, plate_with_hole, notched_corner, notched_edge)
PLANE += (bracket, bar, bar)
SOLID = (box, box, prism, prism, shaft, shaft, tube, beam, ball, hollow_ball)
