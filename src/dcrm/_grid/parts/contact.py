"""Where `lower` and `upper` act on a surface that cuts through cells.

A node outside the part is not bounded itself. Its bound applies to the mean that the node stands
for on the true surface, as a support's value does.
"""

import numpy as np
from torch import Tensor

from dcrm._compiler.laws import Law
from dcrm._grid.parts.facets import Facets
from dcrm._grid.parts.mortar import CutSurface, Means
from dcrm._grid.parts.supports import nodes_on
from dcrm._grid.ties import Ties

# A facet whose normal has less than this along an axis is parallel to it.
_PARALLEL = 1e-6


def bounded_means(law: Law, facets: Facets, bounded: Tensor, supports: Ties) -> list[list[Means]]:
    """Return each component's means, for the values that are `bounded`: (components, nodes).

    A solid's facet counts by its area as seen along the component's axis, so a side wall takes
    nothing from the base. No tied value of the `supports` becomes a master, nor the reverse.
    """
    chosen, is_tied = bounded.numpy().copy(), np.zeros(bounded.shape, bool)
    if supports.pairs is not None:
        is_tied.put(supports.pairs[0, 0].numpy(), True)
        chosen.put(supports.pairs[0, 1].numpy(), False)
    corners, by_component = facets.nodes_of(facets.cells), list[list[Means]]()
    for c, nodes in enumerate(chosen):
        factors = (
            facets.normals[:, c].abs() if law.kinematics else facets.areas.new_ones(len(facets))
        )
        faces_it = factors.detach().numpy() > _PARALLEL
        if law.kinematics:  # a solid that rests on a plane of nodes is bounded at those nodes
            nodes[nodes_on(facets, np.flatnonzero(faces_it & ~facets.is_cut))] = False
        by_component.append([])
        if len(some := np.flatnonzero(faces_it & facets.is_cut & nodes[corners].any(1))):
            surface = CutSurface(facets, some, factors[some])
            means = surface.means(np.union1d(surface.outer_nodes(), np.flatnonzero(is_tied[c])))
            by_component[c].append(means[nodes[means.nodes]])
    return by_component
