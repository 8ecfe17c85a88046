"""Drawing a random problem: a shape, its orientation, a law and conditions."""

from dataclasses import replace

import numpy as np
from numpy.random import Generator
from scipy.spatial.transform import Rotation

from scripts.stress.parts import reference, shapes
from scripts.stress.parts.mesh import Mesh
from scripts.stress.parts.problem import LINEAR, Condition, Polynomial, Problem
from scripts.stress.parts.reference import Solution

_LAWS = {"poisson": 0.25, "elasticity": 0.5, "p_laplacian": 0.08}
_LAWS |= {"neo_hookean": 0.09, "plasticity": 0.08}
_SHARE_IN_3D = 0.2


def draw(rng: Generator) -> Problem:
    """Return a problem whose loads are of order one."""
    makers = shapes.SOLID if rng.random() < _SHARE_IN_3D else shapes.PLANE
    shape = makers[rng.integers(len(makers))](rng)
    rotation, law = _rotation(rng, shape.dim), str(rng.choice([*_LAWS], p=[*_LAWS.values()]))
    problem = Problem(shape, rotation, Mesh(shape, rotation), law, (), np.zeros(0))
    conditions = _supports(rng, problem)
    is_driven = any(each.value.varies for each in conditions)
    conditions += _loads(rng, problem, conditions, rng.integers(0 if is_driven else 1, 3))
    is_idle = not is_driven and all(each.kind in ("fixed", "film") for each in conditions)
    source = rng.normal(size=problem.components) / _extent(problem)
    source *= is_idle or rng.random() < 0.15
    problem = replace(problem, conditions=tuple(conditions), source=source)
    return _with_material(rng, problem) if problem.is_solid else problem


def solved(problem: Problem) -> tuple[Problem, Solution | None]:
    """Return the problem with loads that suit its law, and the reference's solution of that.

    A nonlinear law's loads are set from the linear solution. The p-Laplacian gets gradients of
    about 1, a plastic solid yields in about a third of its volume, and the gradients of a
    neo-Hookean one reach 0.15, or less if it would buckle.
    """
    if problem.law in LINEAR:
        return problem, reference.solve(problem)
    linear = replace(problem, law="elasticity" if problem.is_solid else "poisson")
    first = reference.solve(linear)
    slopes = np.linalg.norm(first.gradient, axis=(-2, -1))
    if problem.law == "p_laplacian":
        problem = replace(problem, factor=1 / np.quantile(slopes, 0.7))
        return problem, reference.solve(problem)
    if problem.law == "plasticity":
        factor = 2e-3 / np.quantile(slopes, 0.95)
        strain = factor * (first.gradient + first.gradient.swapaxes(-1, -2)) / 2
        deviator = (strain**2).sum((-2, -1)) - np.trace(strain, 0, -2, -1) ** 2 / 3
        von_mises = np.sqrt(1.5 * deviator.clip(0)) / (1 + problem.poisson_ratio)
        problem = replace(problem, factor=factor, yield_stress=np.quantile(von_mises, 0.67))
        return problem, reference.solve(problem)
    for strain in 0.15 / 3.0 ** np.arange(6):
        problem = replace(problem, factor=strain / np.quantile(slopes, 0.98))
        found = reference.solve(problem)
        # Near buckling, the problem itself magnifies any error.
        expected = problem.factor * first.u
        if found and abs(found.u - expected).max() < 0.3 * abs(expected).max():
            return problem, found
    return problem, None


def axis_of(problem: Problem, face: int) -> tuple[int, bool] | None:
    """Return the axis that a flat face looks along and whether upwards, or None if it does not."""
    if (normal := problem.shape.faces[face].normal) is None:
        return None
    turned = problem.rotation @ normal
    axis = int(abs(turned).argmax())
    return (axis, bool(turned[axis] > 0)) if abs(turned[axis]) > 1 - 1e-12 else None


def _rotation(rng: Generator, dim: int) -> np.ndarray:
    kind = rng.choice(["none", "diagonal", "slight", "any"], p=[0.5, 0.08, 0.07, 0.35])
    angle = {"none": 0, "diagonal": np.pi / 4, "slight": 0.03, "any": rng.uniform(0, 7)}[kind]
    axis = rng.normal(size=3) if dim == 3 and rng.random() < 0.6 else np.array([0, 0, 1.0])
    return Rotation.from_rotvec(angle * axis / np.linalg.norm(axis)).as_matrix()[:dim, :dim]


def _extent(problem: Problem) -> float:
    return float(np.ptp(problem.mesh.x, axis=0).max())


def _value(rng: Generator, problem: Problem, count: int, degree: int) -> Polynomial:
    """Return a random polynomial of that degree, of order one on the part. Degree -1 is zero."""
    dim, extent = problem.shape.dim, _extent(problem)
    return Polynomial(
        *(rng.normal(size=(count, *[dim] * k)) / extent**k * (k <= degree) for k in range(3))
    )


def _supports(rng: Generator, problem: Problem) -> list[Condition]:
    shape, count = problem.shape, problem.components
    faces = range(len(shape.faces))
    if not shape.length and rng.random() < 0.08:
        return [Condition("fixed", (*faces,), _value(rng, problem, count, rng.integers(1, 3)))]
    lowest = [[k for k in faces if axis_of(problem, k) == (a, False)] for a in range(shape.dim)]
    if problem.is_solid and all(lowest) and not shape.length and rng.random() < 0.5:
        zero = _value(rng, problem, count, -1)
        return [Condition("fixed", (on[0],), zero, axis) for axis, on in enumerate(lowest)]
    face = int(rng.choice(faces[-2:] if shape.length else faces))
    degree = -1 if shape.length else rng.choice([-1, -1, -1, 1, 2])
    value = _value(rng, problem, count, degree)
    if not problem.is_solid and rng.random() < 0.25:
        return [Condition("film", (face,), value, film=10 ** rng.uniform(-0.5, 1))]
    return [Condition("fixed", (face,), value)]


def _loads(
    rng: Generator, problem: Problem, supports: list[Condition], count: int
) -> list[Condition]:
    """Return conditions on up to `count` faces that have none. Two fixed faces never touch, as
    their values would jump there."""
    shape, size, loads = problem.shape, problem.components, []
    free = [k for k in range(len(shape.faces)) if all(k not in each.faces for each in supports)]
    for face in rng.permutation(free)[:count].tolist():
        kinds = ["total", "per_area"]
        kinds += ["pressure", "pressure", "moment"] if problem.is_solid else ["film"]
        held = [k for each in supports + loads if each.kind == "fixed" for k in each.faces]
        if not shape.length and not any(problem.mesh.touch(face, k) for k in held):
            kinds.append("fixed")
        kind = str(rng.choice(kinds))
        degree = 0 if kind in ("total", "moment") else rng.choice([0, 0, 1])
        value = _value(rng, problem, 1 if kind == "pressure" else size, degree)
        if kind == "moment":
            moment = rng.normal(size=3) * [shape.dim == 3, shape.dim == 3, 1]
            value = value if rng.random() < 0.4 else _value(rng, problem, size, -1)
            loads.append(Condition("total", (face,), value, moment=moment))
        elif kind == "film":
            # Along a fin, the temperature decays over the root of thickness / film.
            film = 10 ** rng.uniform(-0.7, 0.7) / (shape.length or 1) ** 2
            loads.append(Condition(kind, (face,), value, film=film))
        else:
            loads.append(Condition(kind, (face,), value))
    return loads


def _with_material(rng: Generator, problem: Problem) -> Problem:
    ratio = rng.choice([0.0, 0.3, 0.3, rng.uniform(0.1, 0.45), 0.45, 0.49, 0.4999])
    held = {k for each in problem.conditions if each.kind == "fixed" for k in each.faces}
    if len(held) == len(problem.shape.faces):
        # The fixed values then set the volume, and an incompressible solid has no solution.
        ratio = min(ratio, 0.45)
    if problem.law == "plasticity":
        return replace(problem, poisson_ratio=min(ratio, 0.3), hardening=rng.uniform(0.3, 1))
    is_thin = problem.law == "elasticity" and rng.random() < 0.45
    return replace(problem, poisson_ratio=float(ratio), plane="stress" if is_thin else "strain")
