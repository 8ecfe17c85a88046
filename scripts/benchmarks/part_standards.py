"""Standard tests of finite elements, each with default settings and at several placements."""

import os

os.environ["OMP_NUM_THREADS"] = "1"

import warnings
from itertools import product

import numpy as np

import dcrm
from dcrm.conditions import Fixed, Load
from dcrm.physics import Elasticity
from scripts.measuring import percent, print_row

#: Of each shape from the grid's lines, in cells.
SHIFTS = np.random.default_rng(0).random((8, 3))
#: Level sets of an ellipse, from its semi-axes and a point's scaled radius.
ELLIPSES = (
    lambda a, b, radius: b * (radius - 1),
    lambda a, b, radius: radius**2 - 1,
    lambda a, b, radius: a * np.tanh(5 * (radius - 1)),
)


def elliptic_membrane(ellipse: int, shift: np.ndarray, spacing: float = 30.0) -> float:
    """Return the error of NAFEMS LE1's stress of 92.7. The whole ring is solved, so it can move."""
    x, y = (np.indices((222, 189)) - shift[:2, None, None] - np.c_[[110, 93]][..., None]) * spacing
    inner, outer = (
        ELLIPSES[ellipse](a, b, np.hypot(x / a, y / b)) for a, b in ((2000, 1000), (3250, 2750))
    )
    centre = -np.array([x[0, 0], y[0, 0]])
    result = dcrm.solve(
        physics="elasticity",
        distance=np.maximum(outer, -inner),
        coefficient=210e3,
        spacing=spacing,
        conditions=[Load({"face": centre + np.array([3250, 0])}, pressure=-10)],
    )
    return float(result.at(centre + np.array([2000, 0])).stress[1]) / 92.7 - 1


def shaft(axis: int, sign: int, shift: np.ndarray) -> tuple[float, float]:
    """Return the errors of the twist and the surface shear of a shaft, six cells in the radius."""
    radius, length, modulus = 6.0, 30.0, 1 / 2.6
    along = sign * np.eye(3)[axis]
    nodes = np.where(along, length + 4, 2 * radius + 4).astype(int)
    centre = nodes / 2 - 1 + shift
    offsets = np.moveaxis(np.indices(nodes), 0, -1) - centre
    height = offsets @ along
    off_axis = np.linalg.norm(offsets - height[..., None] * along, axis=-1)
    fixed, loaded = ({"face": centre + end * length / 2 * along} for end in (-1, 1))
    result = dcrm.solve(
        physics="elasticity",
        distance=np.maximum(off_axis - radius, abs(height) - length / 2),
        spacing=1,
        dim=3,
        conditions=[Fixed(fixed), Load(loaded, moment=along)],
        tolerance=1e-6,
    )
    inertia = np.pi * radius**4 / 2
    middle = abs((result.surface_points - centre) @ along) < length / 4
    shear = result.surface_von_mises[middle] / 3**0.5 * inertia / radius
    return -2 * result.energy * modulus * inertia / length - 1, abs(shear - 1).max()


def cooks_membrane(shift: np.ndarray, spacing: float = 2.0) -> float:
    """Return the error of the corner's deflection of 27.75, at a Poisson's ratio of 0.4999."""
    x, y = (np.indices((28, 34)) - 1 - shift[:2, None, None]) * spacing
    edges = -x, x - 48, (44 * x - 48 * y) / np.hypot(44, 48), (3 * y - 132 - x) / 10**0.5
    result = dcrm.solve(
        physics=Elasticity(plane="strain", poisson_ratio=0.4999),
        distance=np.max(edges, 0),
        coefficient=70,
        spacing=spacing,
        conditions=[Fixed("left"), Load("right", total=(0, 100))],
    )
    return result.surface_solution[:, 1].max() / 27.75 - 1


def cantilever(shift: np.ndarray) -> float:
    """Return the error of the tip's deflection, for a beam 40 cells long and 1.5 thick."""
    y = np.indices((41, 7))[1] - 2.5 - shift[1]
    ends = [Fixed("left"), Load("right", total=(0, 1))]
    result = dcrm.solve(physics="elasticity", distance=abs(y) - 0.75, spacing=1, conditions=ends)
    return -2 * result.energy / (4 * 40**3 / 1.5**3) - 1


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    turns = zip(product(range(3), (1, -1)), SHIFTS, strict=False)
    twist, shear = np.transpose([shaft(*turn, shift) for turn, shift in turns])
    rows = {
        "NAFEMS LE1": [elliptic_membrane(*each) for each in product(range(3), SHIFTS)],
        "a shaft's twist": twist,
        "its surface shear": shear,
        "Cook's membrane": [*map(cooks_membrane, SHIFTS)],
        "a thin cantilever": [*map(cantilever, SHIFTS)],
    }
    print_row("problem", "cases", "worst error", header=True)
    for name, errors in rows.items():
        print_row(name, len(errors), percent(np.abs(errors).max()))
