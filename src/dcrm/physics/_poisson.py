"""Diffusion: -div(a grad u) = f."""

from collections.abc import Mapping

from pydantic.dataclasses import dataclass
from torch import Tensor

from dcrm._support.options import STRICT
from dcrm.physics._base import BY_AXIS, Field, Physics


@dataclass(frozen=True, config=STRICT)
class Poisson(Physics):
    """-div(a grad u) = f, with `coefficient` a and `source` f.

    The fields `coefficient_y` and `coefficient_z` take the place of a along those axes.

    Sampling each cell at its corners takes differences along grid edges, with a averaged
    arithmetically onto them, from their two nodes or from the cells beside them. The minimiser is
    then the solution of the five-point scheme, or in three dimensions the seven-point one.

    It has no parameters, and is the default physics.

    Examples:
        >>> dcrm.solve(physics=dcrm.physics.Poisson(), source=np.ones((9, 5))).flux.shape
        (2, 9, 5)
    """

    quadrature = "corners"
    shift_invariant = True

    def density(self, u: Tensor, grad: Tensor, fields: Mapping[str, Tensor]) -> Tensor:
        along = (fields.get(name, fields["coefficient"])[0] for name in BY_AXIS)
        stored = sum(a / 2 * slope**2 for a, slope in zip(along, grad[0], strict=False))
        return stored - fields["source"][0] * u[0]

    def _optional_fields(self, dim: int) -> Mapping[str, Field]:
        names = [name for name in BY_AXIS[1:dim] if name not in self.inputs]
        return {**super()._optional_fields(dim), **dict.fromkeys(names, Field(positive=True))}
