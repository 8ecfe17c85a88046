"""What one condition does to one sample."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from torch import Tensor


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
    #: The flat nodes that it reaches, and [component, node]: the value that it ties them to, the
    #: stiffness with which it does, and its load.
    nodes: np.ndarray | None = None
    rest: Tensor | None = None
    stiffness: Tensor | None = None
    load: Tensor | None = None

    def scaled(self, factor: float) -> "Action":
        rest, load = (None if v is None else factor * v for v in (self.rest, self.load))
        return replace(self, values=factor * self.values, rest=rest, load=load)
