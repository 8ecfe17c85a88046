"""What the networks of the built-in nonlinear laws were trained with."""

from collections.abc import Mapping
from functools import cached_property

import torch
from torch import Tensor

from dcrm._grid.energy.conduction import Conduction
from dcrm._grid.energy.system import System
from dcrm._grid.problem import per_sample
from dcrm._grid.stencil import Stencil
from dcrm.physics import AllenCahn, NeoHookean, Poisson
from dcrm.physics._solid import volume_change


class PhaseField(System):
    """Allen-Cahn's step, with its free energy."""

    def totals(self, u: Tensor) -> dict[str, Tensor]:
        at_rest = type(self)(self.physics, self.problem.with_nodal_fields(previous=u))
        return {"free_energy": at_rest.energy(u)}


class NodalPhaseField(PhaseField):
    """In closed form, where all is given at the nodes and there is no film."""

    physics: AllenCahn
    convex = True

    @cached_property
    def _diffusion(self) -> Conduction:
        one = self.problem.boundary.new_ones(1, 1, *self.grid.shape)
        return Conduction(
            Poisson(), self.problem.with_fields(coefficient=one * self.physics.epsilon**2)
        )

    def energy(self, u: Tensor) -> Tensor:
        change = u - self.problem.fields["previous"]
        local = (u**2 - 1) ** 2 / 4 + change**2 / (2 * self.physics.tau)
        nodal = local * self.problem.areas - self.nodal_load * u
        return self._diffusion.norm_squared(u) / 2 + per_sample(nodal)

    def gradient(self, u: Tensor) -> Tensor:
        local = u * (u * u - 1) + (u - self.problem.fields["previous"]) / self.physics.tau
        diffusion = self._diffusion.times(u)
        return torch.addcmul(diffusion - self.nodal_load, local, self.problem.areas)

    def hessian(self, u: Tensor) -> Stencil:
        local = (3 * u.detach() ** 2 - 1 + 1 / self.physics.tau) * self.problem.areas
        return self._diffusion.operator.plus_diagonal(local)


class Rubber(System):
    @staticmethod
    def convex_tangent(
        physics: NeoHookean, grad: Tensor, change: Tensor, fields: Mapping[str, Tensor]
    ) -> Tensor:
        """With psi = mu/2 F:F + g(J), g' is kept within mu of zero, so no point softens in 2-D."""
        (lam, mu), volume = physics._lame(fields, len(grad)), 1 + torch.add(*volume_change(grad))
        slope = ((lam / 2 * volume - (mu + lam / 2) / volume) / mu).clamp(-1, 1) * mu
        curvature = ((mu + lam / 2) / volume**2 + lam / 2).abs()
        eye = torch.eye(len(grad), dtype=grad.dtype, device=grad.device)
        stretch = grad + eye.reshape(*eye.shape, *[1] * (grad.ndim - 2))
        # The terms of det(F + change) of first and of second order in the change.
        first, cofactor = (_cofactor(stretch) * change).sum((0, 1)), _cofactor(change)
        second = (cofactor * (stretch if len(grad) == 3 else change / 2)).sum((0, 1))
        quadratic = (mu * change.square().sum((0, 1)) + curvature * first**2) / 2 + slope * second
        return fields["coefficient"][0] * quadratic


def _cofactor(a: Tensor) -> Tensor:
    if len(a) == 2:
        return torch.stack([torch.stack([a[1, 1], -a[1, 0]]), torch.stack([-a[0, 1], a[0, 0]])])
    return torch.linalg.cross(a.roll(-1, 0), a.roll(-2, 0), dim=1)
