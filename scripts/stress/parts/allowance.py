"""The errors that a grid may leave, from its resolution alone.

n is the number of cells across the smallest feature, counted in the longest edge h of a cell.

| term | size | why |
|---|---|---|
| interpolation | 1 / n^2 | A wave of number k loses (k h)^2 / 12 of its energy. Half a wave across a wall has k h = pi / n, and a field that falls as r^-3 from a hole has 3 / n. |
| geometry | 2 / n^2 | Facets lie on average h^2 / 3 r inside a surface of radius r. Volume goes as r^3 at most, and stiffness as r^4. |
| a support's edge | 0.4 / n | Where a support ends, the field goes as r^a with a >= 1/2, so the energy's error is of first order at worst. |
| locking | 3% | The default element may be a few percent too stiff. |

Their sum bounds the energy and the resultants. A point's value adds the interpolant's own error,
(k h)^2 / 8 or 1.5 / n^2. Stress on the surface is an extrapolated derivative: it adds 3 / n^2 more,
and the 2% that is promised on fine grids. Plasticity doubles all but the geometry's measures, as
a yielded point is several times softer than the mean.

A slender bar's field is a low polynomial across it, which an element that does not lock holds. So
n is counted along it, it may be 5% too stiff, and its support's edge counts by the share of the
bending energy that lies within one thickness t of the root, 3 t / length.

An area may also miss a quarter of a cell along its rim, which is half of what a chamfer would lose,
and more at an acute edge. The area's actual error, once it has passed, is added to the others if a
load or a film is given per unit of that area.
"""  # noqa: E501

from dataclasses import dataclass

import numpy as np

from scripts.stress.parts.problem import Problem

#: For a mirror image, a transposition or a shift by whole cells. It is rounding, magnified by the
#: condition number of a slender or nearly incompressible part.
SAME = 1e-6


@dataclass(frozen=True)
class Allowance:
    """Relative errors. `areas` has one for each condition."""

    volume: float
    areas: np.ndarray
    energy: float
    solution: float
    stress: float


def allowance(problem: Problem, cell: float) -> Allowance:
    shape = problem.shape
    across = shape.feature / cell
    n = shape.length / cell if shape.length else across
    locking = (0.05 if shape.length else 0.03) if problem.is_solid else 0
    edge = 0.4 / across if _has_singular_support(problem) else 0
    if shape.length:
        edge *= 3 * shape.feature / shape.length
    softening = 2 if problem.law == "plasticity" else 1
    energy = 3 / n**2 + edge + locking
    rims = np.array([_rim_per_area(problem, each.faces) for each in problem.conditions])
    return Allowance(
        volume=2 / (n * across),
        areas=2 / n**2 + rims * cell / 4 / np.tan(min(shape.sharpest, np.pi / 2) / 2),
        energy=softening * energy,
        solution=softening * (energy + 1.5 / n**2),
        stress=softening * (energy + 4.5 / n**2 + 0.02),
    )


def _has_singular_support(problem: Problem) -> bool:
    """Whether a support ends at an edge, other than one at a right angle to a plane of symmetry.

    A conductor's support at a right angle is a plane of antisymmetry, and is smooth too.
    """
    faces = range(len(problem.shape.faces))
    return any(
        problem.mesh.touch(face, other)
        for each in problem.conditions
        if each.kind == "fixed"
        if (problem.is_solid and each.axis is None) or not problem.shape.right_angled
        for face in each.faces
        for other in faces
        if other not in each.faces
    )


def _rim_per_area(problem: Problem, faces: tuple[int, ...]) -> float:
    """Return the length of these faces' sharp edges over their area. In 2-D, edges are counted."""
    mesh, rim = problem.mesh, 0.0
    for face in faces:
        others = mesh.nodes_on(*(k for k in range(len(problem.shape.faces)) if k != face))
        sides = mesh.side_nodes[mesh.face == face]
        if mesh.dim == 2:
            rim += np.isin(sides, others).sum()
            continue
        # A side's nodes are its corners, then its edges' middles, then its centre.
        for nodes in sides:
            corners, middles = mesh.x[nodes[:4]], nodes[4:8]
            for middle in mesh.x[middles[np.isin(middles, others)]]:
                rim += 2 * np.linalg.norm(corners - middle, axis=1).min()
    return rim / mesh.surface.weights[np.isin(mesh.face, faces)].sum()
