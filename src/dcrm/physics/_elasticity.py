"""Small-strain, isotropic elasticity."""

from collections.abc import Mapping
from typing import Any, Literal

import torch
from pydantic.dataclasses import dataclass
from torch import Tensor

from dcrm._support.options import STRICT
from dcrm.physics._base import Field
from dcrm.physics._solid import VOIGT, Solid, is_thin


@dataclass(frozen=True, kw_only=True, config=STRICT)
class Elasticity(Solid):
    """-div(stress) = f, with Young's modulus as `coefficient` and the body force f as `source`.

    A field named `poisson_ratio` takes the parameter's place. One named `thermal_strain` is the
    stress-free strain alpha (T - T0), the same along each axis. In 3-D, u and f have three
    components, and `plane` has no effect.

    Args:
        poisson_ratio: Poisson's ratio, where no field gives it; 0.3 by default.
        plane: In 2-D, plane "stress" or plane "strain".
        element: "multilinear" for plain cells, which lock in bending and near a Poisson's ratio
            of 1/2; "enhanced" for cells with incompatible modes, which do not; or "auto", the
            default, for enhanced cells only where plain ones prove too stiff (docs/elements.md).

    Examples:
        >>> physics = dcrm.physics.Elasticity(plane="strain", poisson_ratio=0.25)
        >>> dcrm.solve(physics=physics, source=np.ones((2, 9, 5))).stress.shape
        (3, 9, 5)
    """

    plane: Literal["stress", "strain"] = "stress"
    element: Literal["auto", "multilinear", "enhanced"] = "auto"

    shift_invariant = True

    def density(self, u: Tensor, grad: Tensor, fields: Mapping[str, Tensor]) -> Tensor:
        unit = hooke(grad, *self._lame(fields, len(grad)))
        stored = fields["coefficient"][0] * (unit * strain_of(grad)).sum(0) / 2
        if "thermal_strain" in fields:
            pressure, locked = self._restrained(fields, len(grad))
            stored = stored + locked - pressure * strain_of(grad)[: len(grad)].sum(0)
        return stored - (fields["source"] * u).sum(0)

    def _restrained(self, fields: Mapping[str, Any], dim: int) -> tuple[Any, Any]:
        """The pressure and the energy density where the thermal strain is wholly prevented."""
        (lam, mu), strain = self._lame(fields, dim), fields["thermal_strain"][0]
        axes = 2 if is_thin(self, dim) else 3
        pressure = fields["coefficient"][0] * (axes * lam + 2 * mu) * strain
        return pressure, axes / 2 * pressure * strain

    def _optional_fields(self, dim: int) -> Mapping[str, Field]:
        thermal = {} if "thermal_strain" in self.inputs else {"thermal_strain": Field(default=0.0)}
        return {**super()._optional_fields(dim), **thermal}


def is_enhanced(physics: Any) -> bool:
    return isinstance(physics, Elasticity) and physics.element == "enhanced"


def strain_of(grad: Tensor) -> Tensor:
    """In Voigt's order, with engineering shear."""
    return torch.stack([grad[i, j] + grad[j, i] * (i != j) for i, j in VOIGT[len(grad)]])


def hooke(grad: Tensor, lam: Tensor | float, mu: Tensor | float) -> Tensor:
    """The stress, in Voigt's order."""
    normal, shear = strain_of(grad).tensor_split([len(grad)])
    return torch.cat([lam * normal.sum(0) + 2 * mu * normal, mu * shear])
