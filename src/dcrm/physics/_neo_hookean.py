"""Large deformations of a compressible, rubber-like solid.

Everything is written in H = grad u rather than F = I + H, so that small strains keep their digits.
"""

from collections.abc import Mapping
from typing import Any, Literal

import torch
from pydantic.dataclasses import dataclass
from torch import Tensor

from dcrm._support.options import STRICT
from dcrm.physics._base import reduced
from dcrm.physics._solid import Solid, volume_change


@dataclass(frozen=True, kw_only=True, config=STRICT)
class NeoHookean(Solid):
    """psi = mu/2 (F:F - 3 - 2 ln J) + lambda/2 ((J^2 - 1)/2 - ln J), in plane strain or a volume.

    `coefficient` is Young's modulus, and a field named `poisson_ratio` takes the parameter's place.
    The grid is the undeformed body. Forces and tractions are per unit of its volume and area, and
    keep their directions.

    Args:
        poisson_ratio: Poisson's ratio, where no field gives it; 0.3 by default.
        element: "multilinear" for plain cells; "reduced" to take the term in lambda at each cell's
            mean, so that it does not lock in volume; or "auto", the default, which takes "reduced"
            where plain cells prove too stiff, and refuses a problem that locks with both.

    Examples:
        >>> physics = dcrm.physics.NeoHookean(poisson_ratio=0.4)
        >>> dcrm.solve(physics=physics, source=np.ones((2, 9, 9))).von_mises.shape
        (9, 9)
    """

    element: Literal["auto", "multilinear", "reduced"] = "auto"

    shift_invariant = True

    def density(self, u: Tensor, grad: Tensor, fields: Mapping[str, Tensor]) -> Tensor:
        lam, mu = self._lame(fields, len(grad))
        lam = 0.0 if self.element == "reduced" else lam
        trace, excess = volume_change(grad)
        dilatation = trace + excess
        stored = mu * (grad.square().sum((0, 1)) / 2 - excess) + lam / 4 * dilatation**2
        stored = stored + (mu + lam / 2) * _LessLog.apply(dilatation)
        return fields["coefficient"][0] * stored - (fields["source"] * u).sum(0)

    @reduced
    def _volumetric(self, u: Tensor, grad: Tensor, fields: Mapping[str, Tensor]) -> Tensor:
        """The term in lambda, which `density` leaves out for the "reduced" element."""
        lam, dilatation = self._lame(fields, len(grad))[0], torch.add(*volume_change(grad))
        return fields["coefficient"][0] * lam * (dilatation**2 / 4 + _LessLog.apply(dilatation) / 2)

    def _unused_terms(self) -> tuple[str, ...]:
        return () if self.element == "reduced" else ("_volumetric",)


class _LessLog(torch.autograd.Function):
    """x - ln(1 + x), with a derivative that does not cancel near zero."""

    @staticmethod
    def forward(ctx: Any, x: Tensor) -> Tensor:
        ctx.save_for_backward(x)
        return x - x.log1p()

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> Tensor:
        (x,) = ctx.saved_tensors
        return grads[0] * x / (1 + x)
