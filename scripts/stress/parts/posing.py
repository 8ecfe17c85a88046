"""Posing a problem to dcrm: a grid, a level set, units, and a way to select each face."""

import sys
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.random import Generator
from scipy.spatial import KDTree

import dcrm
from dcrm.conditions import Film, Fixed, Load
from scripts.stress.parts.drawing import axis_of
from scripts.stress.parts.problem import LINEAR, Condition, Polynomial, Problem

sys.path.append(str(Path(__file__).parents[3] / "examples" / "p_laplacian"))

_SIDES = (("left", "right"), ("bottom", "top"), ("back", "front"))
_LEVEL_SETS = ("distance", "sloped", "squared", "saturating", "clipped", "huge")
# A margin, in cells, beyond which no node bears on the part.
_AMPLE = 4
# Cells across the smallest feature, by the number of axes and whether the shape is slender.
_RESOLUTIONS = {(2, False): (6, 24), (2, True): (1.5, 5), (3, False): (5, 8), (3, True): (2, 3.5)}


@dataclass(frozen=True)
class LevelSet:
    """A function with the shape's zero. `slopes` has a factor for each face, and `tilt` is the
    rate at which the slope's logarithm changes along each axis."""

    kind: str
    scale: float
    slopes: np.ndarray
    tilt: np.ndarray

    def __call__(self, problem: Problem, x: np.ndarray, cell: float, left_out: set) -> np.ndarray:
        """Map points (..., dim) to values, without the faces that are `left_out`."""
        unturned, values = np.moveaxis(x @ problem.rotation, -1, 0), []
        for number, face in enumerate(problem.shape.faces):
            distance = face.distance(unturned)
            if self.kind == "squared" and face.radius:
                distance = distance * (1 + distance / (2 * face.radius))
            if number not in left_out:
                values.append(self.slopes[number] * distance)
        level = np.max(values, 0) if values else np.full(x.shape[:-1], -1.0)
        if self.kind == "sloped":
            level = level * np.exp(x @ self.tilt)
        elif self.kind == "saturating":
            level = np.tanh(level / (3 * cell))
        elif self.kind == "clipped":
            level = level.clip(-3 * cell, 3 * cell)
        elif self.kind == "huge":
            level = np.where(abs(level) > 3 * cell, 1e12 * np.sign(level), level)
        return self.scale * level


@dataclass(frozen=True)
class Units:
    """What a length, a modulus and a gradient of 1 become, and a conductor's `level` of zero."""

    length: float
    modulus: float
    gradient: float
    level: float


@dataclass(frozen=True)
class Posing:
    """A grid in the problem's own frame, and how that frame is shown to dcrm.

    Nodes lie at `phase` + whole numbers of `spacing`, with `margins` (axis, end) cells to spare.
    An axis that is `flush` starts on a flat face, which the level set then leaves out. dcrm's axes
    are `axes` times the problem's, where `axes` is a signed permutation.
    """

    problem: Problem
    spacing: np.ndarray
    phase: np.ndarray
    margins: np.ndarray
    flush: np.ndarray
    axes: np.ndarray
    level_set: LevelSet
    units: Units
    selectors: tuple[str, ...]
    #: The seed of the small choices that a selection makes, such as the point on a face.
    seed: int

    @property
    def cell(self) -> float:
        return float(self.spacing.max())

    def __str__(self) -> str:
        cells = " x ".join(f"{count - 1}" for count in self.nodes().shape[:-1])
        return (
            f"{cells} cells, {self.problem.shape.feature / self.cell:.1f} across, "
            f"{self.level_set.kind} level set, selected by {'/'.join(self.selectors)}"
        )

    def _ends(self) -> np.ndarray:
        """Return the first and the last node, as (end, axis)."""
        points = self.problem.mesh.x
        # A curved face may bulge a little beyond the mesh's nodes.
        flat = {axis_of(self.problem, k) for k in range(len(self.problem.shape.faces))}
        bulge = np.array([[(a, up) not in flat for a in range(len(self.axes))] for up in (0, 1)])
        bulge = 0.02 * bulge - 1e-9
        low = np.floor((points.min(0) - bulge[0] - self.phase) / self.spacing)
        high = np.ceil((points.max(0) + bulge[1] - self.phase) / self.spacing)
        low, high = low - self.margins[:, 0] * ~self.flush, high + self.margins[:, 1]
        return self.phase + self.spacing * np.stack([low, high])

    def nodes(self) -> np.ndarray:
        """Return the nodes in the problem's frame, as (*dcrm's nodes, dim)."""
        low, high = self._ends()
        counts = abs(self.axes) @ ((high - low) / self.spacing).round() + 1
        steps = np.moveaxis(np.indices(counts.astype(int)), 0, -1)
        return self.from_dcrm(steps * (abs(self.axes) @ self.spacing) * self.units.length)

    def to_dcrm(self, x: np.ndarray) -> np.ndarray:
        return (x @ self.axes.T - (self._ends() @ self.axes.T).min(0)) * self.units.length

    def from_dcrm(self, x: np.ndarray) -> np.ndarray:
        return (x / self.units.length + (self._ends() @ self.axes.T).min(0)) @ self.axes

    @property
    def turn(self) -> np.ndarray:
        """The matrix that takes the solution's components to dcrm's."""
        return self.axes if self.problem.is_solid else np.eye(1)

    def arguments(self) -> dict[str, Any]:
        """Return the arguments of `dcrm.solve`."""
        problem, units, nodes = self.problem, self.units, self.nodes()
        faces = range(len(problem.shape.faces))
        starts = [(axis, False) for axis in np.flatnonzero(self.flush)]
        left_out = {k for k in faces if axis_of(problem, k) in starts}
        rng = np.random.default_rng(self.seed)
        given = {
            "physics": _physics(problem),
            "dim": problem.shape.dim,
            "distance": self.level_set(problem, nodes, self.cell, left_out),
            "spacing": tuple(abs(self.axes) @ self.spacing * units.length),
            "coefficient": units.modulus,
            "conditions": [
                self._condition(condition, self._where(condition, selector, rng))
                for condition, selector in zip(problem.conditions, self.selectors, strict=True)
            ],
        }
        if problem.source.any():
            source = self.turn @ problem.source * problem.factor * self.unit("stress")
            field = np.multiply.outer(source / units.length, np.ones(nodes.shape[:-1]))
            given["source"] = field if problem.is_solid else field[0]
        if problem.law == "plasticity":
            given["yield_stress"] = problem.yield_stress * units.modulus
            given["hardening"] = problem.hardening * units.modulus
        return given

    def unit(self, quantity: str) -> float:
        length, dim = self.units.length, self.problem.shape.dim
        stress, solution = self.units.modulus * self.units.gradient, self.units.gradient * length
        return {
            "solution": solution,
            "stress": stress,
            "area": length ** (dim - 1),
            "volume": length**dim,
            "force": stress * length ** (dim - 1),
            "energy": stress * solution * length ** (dim - 1),
        }[quantity]

    def _value(self, value: Polynomial, unit: float, pick: Callable, level: float = 0.0) -> Any:
        """Return a number, a tuple or a function for dcrm. `pick` maps its components."""

        def at(x: np.ndarray) -> Any:
            rows = pick(np.moveaxis(value(x), -1, 0)) * self.problem.factor * unit + level
            return rows[0] if len(rows) == 1 else tuple(rows)

        if value.varies:
            return self._function(at)
        return at(np.zeros(len(self.axes)))

    def _function(self, of_points: Callable[[np.ndarray], Any]) -> Callable[..., Any]:
        """Turn a function of the problem's points into one of dcrm's coordinates."""
        return lambda *x: of_points(self.from_dcrm(np.stack(x, -1)))

    def _condition(self, condition: Condition, where: Any) -> Any:
        def turned(rows: np.ndarray) -> np.ndarray:
            return np.tensordot(self.turn, rows, 1)

        kind, value, units = condition.kind, condition.value, self.units
        if condition.axis is not None:
            return Fixed(where, components="xyz"[abs(self.axes[:, condition.axis]).argmax()])
        if kind in ("fixed", "film"):
            given = self._value(value, self.unit("solution"), turned, units.level)
            film = condition.film * units.modulus / units.length
            return Fixed(where, given) if kind == "fixed" else Film(where, film, given)
        if kind == "pressure":
            return Load(where, pressure=self._value(value, self.unit("stress"), np.asarray))
        if kind == "per_area":
            return Load(where, per_area=self._value(value, self.unit("stress"), turned))
        total = self._value(value, self.unit("force"), turned) if value.constant.any() else None
        if condition.moment is None:
            return Load(where, total=total)
        # A moment is an axial vector, so a mirror also reverses it.
        moment = self.axes @ condition.moment if len(self.axes) == 3 else condition.moment[2]
        moment = moment * np.linalg.det(self.axes) * self.problem.factor
        return Load(where, total=total, moment=moment * self.unit("force") * units.length)

    def _where(self, condition: Condition, selector: str, rng: Generator) -> Any:
        problem, mesh = self.problem, self.problem.mesh
        face, slack = problem.shape.faces[condition.faces[0]], self.spacing.min() / 2
        if selector == "point":
            pieces = [piece for k in condition.faces for piece in mesh.pieces_of(k)]
            points = self.to_dcrm(np.array([self._point_on(piece, rng) for piece in pieces]))
            return {"face": points[0].tolist() if len(points) == 1 else points.tolist()}
        if selector == "function":
            faces = [problem.shape.faces[k] for k in condition.faces]
            return self._function(
                lambda x: (
                    np.abs([f.distance((x @ problem.rotation).T) for f in faces]).min(0) < slack
                )
            )
        slack *= self.units.length
        if face.centre is not None:
            radius, dim = abs(face.radius) * self.units.length, len(self.axes)
            centre = self.to_dcrm(problem.rotation @ np.r_[face.centre, 0][:dim]).tolist()
            if len(face.centre) < dim:
                centre[abs(self.axes[:, 2]).argmax()] = None
            return {"centre": centre, "radius": (radius - slack, radius + slack)}
        own_axis, upwards = axis_of(problem, condition.faces[0])
        axis = abs(self.axes[:, own_axis]).argmax()
        if selector == "side":
            return _SIDES[axis][int(upwards == (self.axes[axis, own_axis] > 0))]
        height = self.to_dcrm(mesh.x[mesh.nodes_on(condition.faces[0])[0]])[axis]
        return {"xyz"[axis]: (height - slack, height + slack)}

    def _point_on(self, sides: np.ndarray, rng: Generator) -> np.ndarray:
        """Return a point of these sides, in the half of them that is furthest from other faces."""
        mesh, problem = self.problem.mesh, self.problem
        points = mesh.surface.x[sides].reshape(-1, mesh.dim)
        clearance = clearances(problem, points).round(9)
        return rng.choice(points[clearance >= min(clearance.max() / 2, 1.0)])


def clearances(problem: Problem, points: np.ndarray) -> np.ndarray:
    """Return each point's distance from the nearest sharp edge, as (points,)."""
    mesh, faces = problem.mesh, range(len(problem.shape.faces))
    counts = np.bincount(np.concatenate([mesh.nodes_on(k) for k in faces]))
    if not (on_edges := np.flatnonzero(counts > 1)).size:
        return np.full(len(points), np.inf)
    return KDTree(mesh.x[on_edges]).query(points)[0]


def _physics(problem: Problem) -> Any:
    from p_laplacian import PLaplacian

    ratio = {"poisson_ratio": problem.poisson_ratio}
    return {
        "poisson": lambda: "poisson",
        "p_laplacian": PLaplacian,
        "elasticity": lambda: dcrm.physics.Elasticity(plane=problem.plane, **ratio),
        "neo_hookean": lambda: dcrm.physics.NeoHookean(**ratio),
        "plasticity": lambda: dcrm.physics.Plasticity(**ratio),
    }[problem.law]()


def pose(rng: Generator, problem: Problem) -> Posing:
    """Return a random way to put the problem to dcrm."""
    shape, dim = problem.shape, problem.shape.dim
    across = np.exp(rng.uniform(*np.log(_RESOLUTIONS[dim, bool(shape.length)])))
    if rng.random() < 0.3:  # faces then fall on planes of nodes
        across = np.ceil(across)
    aspects = np.ones(dim) if rng.random() < 0.65 else rng.uniform(0.5 if dim == 2 else 0.7, 1, dim)
    spacing = shape.feature / across * aspects / aspects.max()

    flat = {axis_of(problem, k) for k in range(len(shape.faces))}
    flush = np.array([(a, False) in flat for a in range(dim)]) & (rng.random() < 0.3)
    length, modulus, gradient = 10 ** rng.uniform((-6, -3, -8), (4, 11, 2))
    units = Units(length, modulus, gradient if problem.law in LINEAR else 1.0, 0.0)
    if not problem.is_solid and rng.random() < 0.3:
        units = replace(units, level=300 * units.gradient * length)
    return Posing(
        problem,
        spacing,
        _phase(rng, problem, spacing, flush),
        rng.choice([0, 1, 2, _AMPLE, _AMPLE, _AMPLE], (dim, 2)),
        flush,
        _signed_permutation(rng, dim),
        _level_set(rng, problem),
        units if rng.random() < 0.8 else Units(1.0, 1.0, 1.0, 0.0),
        tuple(str(rng.choice(_selectors(problem, each))) for each in problem.conditions),
        int(rng.integers(2**31)),
    )


def mirrored(rng: Generator, posing: Posing) -> Posing:
    """Return the same cells, mirrored or transposed, and shifted by whole cells.

    Only an ample margin grows. A narrow one would gain nodes that say more about the surface.
    """
    axes = posing.axes
    while (axes == posing.axes).all():
        axes = _signed_permutation(rng, len(axes))
    more = rng.integers(0, 4, posing.margins.shape) * (posing.margins == _AMPLE)
    return replace(posing, axes=axes, margins=posing.margins + more)


def shifted(rng: Generator, posing: Posing) -> Posing:
    """Return the part shifted by part of a cell, with another level set."""
    flush = np.zeros_like(posing.flush)
    phase = posing.phase + rng.uniform(0.1, 0.9, len(flush)) * posing.spacing
    return replace(posing, phase=phase, flush=flush, level_set=_level_set(rng, posing.problem))


def _phase(rng: Generator, problem: Problem, spacing: np.ndarray, flush: np.ndarray) -> np.ndarray:
    """Return a node's place: at the shape's origin, very near it, half a cell off, or anywhere."""
    dim = len(spacing)
    choices = [0, 0.5, rng.normal(size=dim) * 10 ** rng.uniform(-7, -2), *rng.random((3, dim))]
    return np.where(flush, problem.mesh.x.min(0), choices[rng.integers(len(choices))] * spacing)


def _signed_permutation(rng: Generator, dim: int) -> np.ndarray:
    return np.eye(dim)[rng.permutation(dim)] * rng.choice([-1, 1], dim)


def _level_set(rng: Generator, problem: Problem) -> LevelSet:
    """Return a level set that the nodes resolve.

    It saturates over three cells, and its faces' slopes differ by a factor of two at most. A
    slender bar's do not differ, as the kink between two of its faces would reach the surface.
    """
    kind, shape = str(rng.choice(_LEVEL_SETS)), problem.shape
    differ = kind in ("sloped", "squared") and not shape.length
    slopes = 2 ** (rng.random(len(shape.faces)) * differ)
    tilt = rng.normal(size=shape.dim) / np.ptp(problem.mesh.x, axis=0).max()
    return LevelSet(kind, 10 ** rng.uniform(-6, 6), slopes, tilt)


def _selectors(problem: Problem, condition: Condition) -> list[str]:
    """Return the ways in which a user could select a condition's faces."""
    ways, (first, *others) = ["point", "function"], condition.faces
    if others:
        return ways
    if axis_of(problem, first):
        return [*ways, "side", "side", "range"]
    centre, dim = problem.shape.faces[first].centre, problem.shape.dim
    if centre is not None and (len(centre) == dim or problem.rotation[2, 2] > 1 - 1e-12):
        ways.append("range")
    return ways
