"""Von Mises plasticity at small strain, as an incremental energy."""

from collections.abc import Mapping
from typing import ClassVar, Literal

import torch
from pydantic.dataclasses import dataclass
from torch import Tensor

from dcrm._support.options import STRICT
from dcrm.physics._base import Field, reduced, update
from dcrm.physics._solid import VOIGT, Solid

# A squared strain far under any that yields. It keeps the norm differentiable at zero.
_SMOOTHING = 1e-20


@dataclass(frozen=True, kw_only=True, config=STRICT)
class Plasticity(Solid):
    """Von Mises plasticity with linear isotropic hardening, in plane strain or 3-D.

    `coefficient` is Young's modulus, and `source` the body force. It yields at `yield_stress` plus
    `hardening` times `equivalent_plastic_strain`. `plastic_strain` is in Voigt's order for three
    axes, with engineering shear. The density is the step's energy with the plastic flow minimised
    out (Ortiz and Stainier, 1999), so its derivative is the stress of the radial return.

    Args:
        poisson_ratio: Poisson's ratio, where no field gives it; 0.3 by default.
        element: Its multilinear cells take the volume change at their mean (B-bar), but may lock
            in bending. "auto", the default, refuses such a problem; "multilinear" solves it.

    Examples:
        >>> shear = [[0, 0, 0.01], [0, 0, 0.02], [0, 0, 0]]
        >>> steel = {"coefficient": np.full((4, 4), 2e5), "yield_stress": 300, "periodic": True}
        >>> dcrm.effective(physics="plasticity", strain=shear, **steel).mean_stress[:, 2].round(1)
        array([ 173.2,  173.2, -173.2])
    """

    element: Literal["auto", "multilinear"] = "auto"

    inputs: ClassVar[Mapping[str, Field]] = {
        **Solid.inputs,
        "yield_stress": Field(positive=True),
        "hardening": Field(default=0.0),
        "plastic_strain": Field(default=0.0, components=6, history=True),
        "equivalent_plastic_strain": Field(default=0.0, history=True),
    }
    shift_invariant = True
    _not_negative = ("hardening",)

    def density(self, u: Tensor, grad: Tensor, fields: Mapping[str, Tensor]) -> Tensor:
        _, square, mu, flow = self._return_map(grad, fields)
        relaxed = (3 * mu + fields["hardening"][0]) * flow**2 / 2
        return mu * square - relaxed - (fields["source"] * u).sum(0)

    @reduced
    def volumetric(self, u: Tensor, grad: Tensor, fields: Mapping[str, Tensor]) -> Tensor:
        """Plastic flow keeps the volume, which a cell cannot do at all its points."""
        lam, mu = self._lame(fields, len(grad))
        return fields["coefficient"][0] * (lam / 2 + mu / 3) * _trace(grad) ** 2

    @update
    def flow(self, u: Tensor, grad: Tensor, fields: Mapping[str, Tensor]) -> dict[str, Tensor]:
        """The state after the radial return."""
        trial, square, _, flow = self._return_map(grad, fields)
        direction = torch.cat([trial[:3], 2 * trial[3:]]) / (square / 1.5 + _SMOOTHING).sqrt()
        return {
            "plastic_strain": fields["plastic_strain"] + flow * direction,
            "equivalent_plastic_strain": fields["equivalent_plastic_strain"] + flow,
        }

    def _return_map(self, grad: Tensor, fields: Mapping[str, Tensor]) -> tuple[Tensor, ...]:
        """The trial elastic strain's deviator and its squared norm, the shear modulus, and the
        step's equivalent plastic strain."""
        dim, plastic, third = len(grad), fields["plastic_strain"], _trace(grad) / 3
        strain = [(grad[i, j] + grad[j, i]) / 2 if j < dim else 0.0 for i, j in VOIGT[3]]
        normal = [strain[k] - third - plastic[k] for k in range(3)]
        trial = torch.stack(normal + [strain[k] - plastic[k] / 2 for k in range(3, 6)])
        square = (trial[:3] ** 2).sum(0) + 2 * (trial[3:] ** 2).sum(0)
        mu, hardening = (
            fields["coefficient"][0] * self._lame(fields, dim)[1],
            fields["hardening"][0],
        )
        strength = fields["yield_stress"][0] + hardening * fields["equivalent_plastic_strain"][0]
        excess = 3 * mu * (square / 1.5 + _SMOOTHING).sqrt() - strength
        return trial, square, mu, excess.relu() / (3 * mu + hardening)


def _trace(grad: Tensor) -> Tensor:
    return grad.diagonal().sum(-1)
