"""What a user writes to add an equation: an energy density."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import ClassVar, Literal

from torch import Tensor

from dcrm._core.grid import Grid
from dcrm._core.problem import Problem


@dataclass(frozen=True, kw_only=True)
class Field:
    """An input of a physics, given at the nodes.

    `default` fills it in when it is left out; None makes it required. A `positive` field is refused
    unless it is above zero everywhere.
    """

    default: float | None = None
    components: int = 1
    positive: bool = False


class Physics:
    """An equation, stated as the energy whose minimiser solves it.

    Subclass it as a dataclass, whose fields (numbers, strings, booleans) are saved with the
    surrogate, and write `density`. The energy is its integral over the domain, less the integral
    of flux times u over the Neumann boundary.
    """

    #: The number of components of u.
    components: ClassVar[int] = 1
    #: The input fields, by the names that they have in files.
    inputs: ClassVar[Mapping[str, Field]] = {
        "source": Field(default=0.0),
        "coefficient": Field(default=1.0, positive=True),
    }
    #: Where each bilinear cell is sampled: at its 2 x 2 Gauss points, or at its corners.
    quadrature: ClassVar[Literal["gauss", "corners"]] = "gauss"
    #: Whether adding a constant to u changes only the load's share of the energy.
    shift_invariant: ClassVar[bool] = False
    #: For a time step, the input that holds the previous state. It is also the first guess.
    state: ClassVar[str | None] = None

    def density(self, u: Tensor, grad: Tensor, fields: Mapping[str, Tensor]) -> Tensor:
        """The energy per unit area at each quadrature point, shaped like `u[0]`.

        `u[c]` is component c, `grad[c, 0]` and `grad[c, 1]` are its x and y derivatives, and
        `fields[name][c]` is a component of an input. Each point's value must depend on that point
        alone, and be twice differentiable.
        """
        raise NotImplementedError

    def _derived(self, u: Tensor, problem: Problem) -> dict[str, Tensor]:
        """Further outputs, each (N,) or (N, components, nx, ny)."""
        return {}

    def _null_modes(self, grid: Grid) -> Tensor | None:
        """The motions that cost no energy, (modes, components, nx, ny), where they are known."""
        if not self.shift_invariant:
            return None
        x, _ = grid.coordinates()
        identity = x.new_ones(self.components).diag()
        return identity[..., None, None].expand(-1, -1, *grid.shape)
