"""What the elastic laws share: their fields, Lamé's constants and Voigt's notation."""

from collections.abc import Mapping
from typing import Any, ClassVar

from pydantic.dataclasses import dataclass
from torch import Tensor

from dcrm._support.options import STRICT
from dcrm.physics._base import Field, Physics
from dcrm.physics._parameters import PoissonRatio

#: The components of a symmetric tensor, in Voigt's order.
VOIGT = {2: ((0, 0), (1, 1), (0, 1)), 3: ((0, 0), (1, 1), (2, 2), (1, 2), (0, 2), (0, 1))}


@dataclass(frozen=True, kw_only=True, config=STRICT)
class Solid(Physics):
    poisson_ratio: PoissonRatio = 0.3

    components: ClassVar[int] = 2
    inputs: ClassVar[Mapping[str, Field]] = {
        "source": Field(default=0.0, components=2),
        "coefficient": Field(default=1.0, positive=True),
    }

    def _lame(self, fields: Mapping[str, Tensor], dim: int) -> tuple[Any, Any]:
        """Lamé's constants for a unit modulus, from the field of ratios or else the parameter."""
        given = fields.get("poisson_ratio")
        return lame(self, self.poisson_ratio if given is None else given[0], dim)

    def _count_components(self, dim: int) -> int:
        return dim

    def _input_fields(self, dim: int) -> Mapping[str, Field]:
        return {**self.inputs, "source": Field(default=0.0, components=dim)}

    def _optional_fields(self, dim: int) -> Mapping[str, Field]:
        fields = {k: v for k, v in super()._optional_fields(dim).items() if k != "film_coefficient"}
        return fields | {"poisson_ratio": Field(default=self.poisson_ratio)}


def lame(physics: Solid, ratio: Any, dim: int) -> tuple[Any, Any]:
    """Lamé's constants for a unit Young's modulus, from a number or a tensor of ratios."""
    across = 1 - ratio if is_thin(physics, dim) else 1 - 2 * ratio
    return ratio / ((1 + ratio) * across), 1 / (2 * (1 + ratio))


def is_thin(physics: Solid, dim: int) -> bool:
    """Whether it is in plane stress."""
    return dim == 2 and getattr(physics, "plane", "strain") == "stress"


def volume_change(grad: Any) -> tuple[Any, Any]:
    """J - 1, as the trace of H and the rest."""
    if len(grad) == 2:
        (a, b), (c, d) = grad
        return a + d, a * d - b * c
    (a, b, c), (d, e, f), (g, h, i) = grad
    minor = e * i - f * h
    determinant = a * minor + b * (f * g - d * i) + c * (d * h - e * g)
    return a + e + i, minor + (a * (e + i) - b * d - c * g) + determinant
