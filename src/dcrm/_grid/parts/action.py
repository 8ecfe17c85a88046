"""What one condition does to one sample."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from torch import Tensor

from dcrm._grid.ties import Ties


@dataclass
class Action:
    """A support, load or film: first on the facets, and then gathered onto the nodes."""

    name: str
    #: The indices of the facets that the condition touches.
    facets: np.ndarray
    #: [facet, point]: the area that each quadrature point stands for.
    areas: Tensor
    #: [facet, point, axis]: where the quadrature points lie.
    points: np.ndarray
    #: [facet, point, component]: a support's value, a load's traction or a film's ambient value.
    values: Tensor
    #: [facet, point, 1]: a film's heat transfer coefficient.
    coefficient: Tensor | None = None
    #: The components that a support fixes.
    components: Sequence[int] = ()
    #: The flat indices of the nodes that a support fixes. It is None for a load or a film.
    fixed: np.ndarray | None = None
    #: The flat indices of the nodes that the condition reaches.
    nodes: np.ndarray | None = None
    #: [component, node]: a support's value, or a film's ambient value.
    rest: Tensor | None = None
    #: [component, node]: a film's conductance.
    stiffness: Tensor | None = None
    #: [component, node]: a load's nodal forces.
    load: Tensor | None = None
    #: Returns a support's values, [point, component], at any points, [point, axis].
    value_at: Callable[[np.ndarray], Tensor] | None = None
    #: [component, node]: a support's share of each value, among the supports that hold it.
    shares: Tensor | None = None
    #: The ties of all the sample's supports.
    ties: Ties = field(default_factory=Ties)

    def tensors(self) -> dict[str, Tensor]:
        return {name: values for name, values in vars(self).items() if isinstance(values, Tensor)}

    def detached(self) -> "Action":
        plain: dict[str, Any] = {name: values.detach() for name, values in self.tensors().items()}
        return replace(self, **plain)

    def scaled(self, factor: float) -> "Action":
        rest, load = (None if v is None else factor * v for v in (self.rest, self.load))
        return replace(self, values=factor * self.values, rest=rest, load=load)
