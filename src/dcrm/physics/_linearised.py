"""A nonlinear solid at small strain, on which its cells are tested for locking."""

from collections.abc import Mapping

from pydantic.dataclasses import dataclass
from torch import Tensor

from dcrm._support.options import STRICT
from dcrm.physics._base import reduced
from dcrm.physics._solid import Solid


@dataclass(frozen=True, kw_only=True, config=STRICT)
class ReducedHooke(Solid):
    """Hooke's law in plane strain or 3-D, with its volumetric term taken at each cell's mean.

    Args:
        poisson_ratio: Poisson's ratio, where no field gives it.
        shear_share: The reduced term's modulus is lambda plus this much of mu. It is 2/3 for
            `Plasticity`, which reduces the bulk modulus, and 0 for `NeoHookean`.
    """

    shear_share: float = 0.0

    shift_invariant = True

    def density(self, u: Tensor, grad: Tensor, fields: Mapping[str, Tensor]) -> Tensor:
        strain, trace = (grad + grad.transpose(0, 1)) / 2, grad.diagonal().sum(-1)
        mu = fields["coefficient"][0] * self._lame(fields, len(grad))[1]
        stored = mu * (strain.square().sum((0, 1)) - self.shear_share / 2 * trace**2)
        return stored - (fields["source"] * u).sum(0)

    @reduced
    def volumetric(self, u: Tensor, grad: Tensor, fields: Mapping[str, Tensor]) -> Tensor:
        lam, mu = self._lame(fields, len(grad))
        modulus = fields["coefficient"][0] * (lam + self.shear_share * mu)
        return modulus / 2 * grad.diagonal().sum(-1) ** 2
