"""What the elastic laws share: their fields, Lamé's constants and the stresses that they report."""

from collections.abc import Mapping
from typing import Annotated, Any, ClassVar

import pydantic
import torch
from pydantic.dataclasses import dataclass
from torch import Tensor

from dcrm._core.options import STRICT
from dcrm._core.problem import Problem
from dcrm.physics._base import Field, Physics

#: The components of a symmetric tensor, in Voigt's order.
VOIGT = {2: ((0, 0), (1, 1), (0, 1)), 3: ((0, 0), (1, 1), (2, 2), (1, 2), (0, 2), (0, 1))}


@dataclass(frozen=True, kw_only=True, config=STRICT)
class Solid(Physics):
    poisson_ratio: Annotated[float, pydantic.Field(gt=-1, lt=0.5)] = 0.3

    components: ClassVar[int] = 2
    inputs: ClassVar[Mapping[str, Field]] = {
        "source": Field(default=0.0, components=2),
        "coefficient": Field(default=1.0, positive=True),
    }
    _turns: ClassVar[bool] = True

    def _ratio(self, fields: Mapping[str, Tensor], axis: int) -> Any:
        """The field, less its axis for components, or else the parameter."""
        given = fields.get("poisson_ratio")
        return self.poisson_ratio if given is None else given.select(axis, 0)

    def _count_components(self, dim: int) -> int:
        return dim

    def _input_fields(self, dim: int) -> Mapping[str, Field]:
        return {**self.inputs, "source": Field(default=0.0, components=dim)}

    def _optional_fields(self, dim: int) -> Mapping[str, Field]:
        return {**super()._optional_fields(dim), "poisson_ratio": Field(default=self.poisson_ratio)}


def lame(physics: Solid, ratio: Any, dim: int) -> tuple[Any, Any]:
    """Lamé's constants for a unit Young's modulus, from a number or a tensor of ratios."""
    thin = dim == 2 and getattr(physics, "plane", "strain") == "stress"
    return ratio / ((1 + ratio) * (1 - ratio if thin else 1 - 2 * ratio)), 1 / (2 * (1 + ratio))


def nodal_stresses(unit: Tensor, problem: Problem) -> dict[str, Tensor]:
    """From the three normal stresses and then the shears of each cell, for a unit modulus."""
    stress = problem.onto_nodes(unit.movedim(0, 1) * problem.in_cells("coefficient"))
    normal, shear = stress[:, :3], stress[:, 3:]
    square = (normal - normal.roll(1, 1)).square().sum(1) / 2 + 3 * shear.square().sum(1)
    root = square.where(square > 0, 1.0).sqrt() * (square > 0)  # with a gradient where it is zero
    stress = torch.cat([normal[:, : problem.grid.dim], shear], 1)
    return {"stress": stress, "von_mises": root.unsqueeze(1)}
