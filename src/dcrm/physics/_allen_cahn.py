"""One implicit time step of the Allen-Cahn equation."""

from collections.abc import Mapping
from typing import ClassVar

from pydantic.dataclasses import dataclass
from torch import Tensor

from dcrm._support.options import STRICT
from dcrm.physics._base import Field, Physics
from dcrm.physics._parameters import Fraction, Positive


@dataclass(frozen=True, kw_only=True, config=STRICT)
class AllenCahn(Physics):
    """A backward Euler step of length `tau` of du/dt = epsilon^2 lap(u) + u - u^3, from `previous`.

    The step's energy is convex for tau < 1. An interface is about 4 epsilon wide, and sticks to the
    grid unless epsilon is about the grid spacing or more.

    Args:
        epsilon: The length that sets the width of an interface.
        tau: The time step, below 1.

    Examples:
        >>> physics = dcrm.physics.AllenCahn(epsilon=0.1)
        >>> start = np.full((8, 8), 0.1)
        >>> end = dcrm.solve(physics=physics, previous=start, periodic=True, steps=20)
        >>> print(f"{end.solution.mean():.3f}")
        1.000
    """

    epsilon: Positive = 0.02
    tau: Fraction = 0.5

    inputs: ClassVar[Mapping[str, Field]] = {"previous": Field()}
    quadrature = "corners"
    state = "previous"

    def density(self, u: Tensor, grad: Tensor, fields: Mapping[str, Tensor]) -> Tensor:
        free = self.epsilon**2 / 2 * (grad**2).sum((0, 1)) + (u[0] ** 2 - 1) ** 2 / 4
        return free + (u[0] - fields["previous"][0]) ** 2 / (2 * self.tau)
