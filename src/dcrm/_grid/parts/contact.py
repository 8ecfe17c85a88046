"""Where `lower` and `upper` act on a surface that cuts through cells.

A node outside the part is not bounded itself. Its bound applies to the mean that the node stands
for on the true surface, as a support's value does.
"""

import numpy as np
from torch import Tensor

from dcrm._compiler.laws import Law
from dcrm._grid.parts import mortar
from dcrm._grid.parts.facets import Facets
from dcrm._grid.parts.supports import nodes_on


def bounded_means(law: Law, facets: Facets, bounded: Tensor) -> list[list[mortar.Means]]:
    """Return each component's means, for the values that are `bounded`: (components, nodes)."""
    cut, by_component = np.flatnonzero(facets.is_cut), list[list[mortar.Means]]()
    corners = facets.nodes_of(facets.cells[cut])
    for component, chosen in enumerate(bounded.numpy().copy()):
        if law.kinematics:  # a solid that rests on a plane of nodes is bounded at those nodes
            faces_it = facets.normals[:, component].detach().numpy() != 0
            chosen[nodes_on(facets, np.flatnonzero(faces_it & ~facets.is_cut))] = False
        by_component.append([])
        if len(some := cut[chosen[corners].any(1)]):
            means = mortar.means_on(facets, some)
            by_component[-1].append(means[chosen[means.nodes]])
    return by_component
