"""A problem on a part, with no grid and no units: what dcrm and the reference are both asked."""

from dataclasses import dataclass

import numpy as np

from scripts.stress.parts.mesh import Mesh
from scripts.stress.parts.shapes import Shape

SOLIDS = ("elasticity", "neo_hookean", "plasticity")
LINEAR = ("poisson", "elasticity")


@dataclass(frozen=True)
class Polynomial:
    """A value, constant + linear x + quadratic (x, x), with a row for each component."""

    constant: np.ndarray
    linear: np.ndarray
    quadratic: np.ndarray

    @property
    def varies(self) -> bool:
        return bool(self.linear.any() or self.quadratic.any())

    def __call__(self, x: np.ndarray) -> np.ndarray:
        """Map (..., dim) to (..., components)."""
        curved = np.einsum("cab,...a,...b->...c", self.quadratic, x, x)
        return self.constant + x @ self.linear.T + curved


@dataclass(frozen=True)
class Condition:
    """What acts on some faces. `kind` is fixed, film, total, per_area or pressure.

    `value` is the fixed value, the ambient value or the load. A roller fixes one `axis` alone. A
    total may have a `moment`, which is a vector of three components even in 2-D.
    """

    kind: str
    faces: tuple[int, ...]
    value: Polynomial
    axis: int | None = None
    film: float = 0.0
    moment: np.ndarray | None = None


@dataclass(frozen=True)
class Problem:
    """A shape that is turned by `rotation`, whose modulus or conductivity is 1.

    All loads and fixed values, and the uniform `source`, are multiplied by `factor`.
    """

    shape: Shape
    rotation: np.ndarray
    mesh: Mesh
    law: str
    conditions: tuple[Condition, ...]
    source: np.ndarray
    poisson_ratio: float = 0.0
    plane: str = "strain"
    yield_stress: float = np.inf
    hardening: float = 0.0
    factor: float = 1.0

    @property
    def is_solid(self) -> bool:
        return self.law in SOLIDS

    @property
    def components(self) -> int:
        return self.shape.dim if self.is_solid else 1

    def __str__(self) -> str:
        law = self.law
        if self.is_solid:
            law += f" in plane {self.plane}" * (self.shape.dim == 2)
            law += f" with a ratio of {self.poisson_ratio:.4g}"
        conditions = [
            ("roller" if each.axis is not None else each.kind)
            + " that varies" * each.value.varies
            + " and moment" * (each.moment is not None)
            + f" on {list(each.faces)}"
            for each in self.conditions
        ]
        return ", ".join(
            [self.shape.name, law, *conditions, *["source"] * self.source.any().item()]
        )
