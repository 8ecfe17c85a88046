"""One implicit time step of the heat equation."""

from collections.abc import Mapping
from typing import ClassVar

from pydantic.dataclasses import dataclass
from torch import Tensor

from dcrm._support.options import STRICT
from dcrm.physics._base import Field
from dcrm.physics._parameters import Positive
from dcrm.physics._poisson import Poisson


@dataclass(frozen=True, kw_only=True, config=STRICT)
class Heat(Poisson):
    """A backward Euler step of length `time_step` of c du/dt = div(a grad u) + f, from `previous`.

    `capacity` c is per unit volume: density times specific heat. It is lumped onto the nodes, so no
    step overshoots, however long or short. The error is of first order in the step.

    Args:
        time_step: The length of the step.

    Examples:
        >>> physics = dcrm.physics.Heat(time_step=0.01)
        >>> dcrm.solve(physics=physics, previous=np.ones((9, 9)), steps=5).trajectory.shape
        (5, 9, 9)
    """

    time_step: Positive = 1.0

    inputs: ClassVar[Mapping[str, Field]] = {
        **Poisson.inputs,
        "capacity": Field(default=1.0, positive=True),
        "previous": Field(),
    }
    shift_invariant = False
    state = "previous"

    def density(self, u: Tensor, grad: Tensor, fields: Mapping[str, Tensor]) -> Tensor:
        change = u[0] - fields["previous"][0]
        inertia = fields["capacity"][0] * change**2 / (2 * self.time_step)
        return super().density(u, grad, fields) + inertia
