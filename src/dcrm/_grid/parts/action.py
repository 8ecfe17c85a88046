"""What one condition does to one sample."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from torch import Tensor

from dcrm._grid.ties import Ties


@dataclass
class Action:
    name: str
    #: The facets that it touches; [facet, point]: the area that it takes of each; and its place.
    facets: np.ndarray
    areas: Tensor
    points: np.ndarray
    #: [facet, point, component]: for a support its value, for a load its traction, and for a film
    #: the ambient value.
    values: Tensor
    #: A film's, [facet, point, 1].
    coefficient: Tensor | None = None
    #: A support's: the components and the flat nodes that it fixes.
    components: Sequence[int] = ()
    fixed: np.ndarray | None = None
    #: The flat nodes that it reaches, and [component, node]: a support's value or a film's ambient
    #: one, a film's conductance, and a load.
    nodes: np.ndarray | None = None
    rest: Tensor | None = None
    stiffness: Tensor | None = None
    load: Tensor | None = None
    #: A support's: from points, [point, axis], to its value there, [point, component].
    value_at: Callable[[np.ndarray], Tensor] | None = None
    #: A support's, [component, node]: its share of each value, among the supports that hold it.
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
