"""Where a law with history has been loaded as if in one step from its first state.

That holds before yield, and under proportional loading. There the stress follows from the strain
alone, so the surface can have it from the recovered gradient, with no state to extrapolate.
"""

from collections.abc import Mapping

import torch
from torch import Tensor

from dcrm._compiler.laws import Law
from dcrm._grid import elements
from dcrm._grid.parts.pointwise import Response
from dcrm._grid.parts.sites import Sites
from dcrm._grid.problem import SHIFTS, Problem

# The state is irrelevant to a cell whose stress changes by under this share without it.
_SAME = 0.02


def is_proportional(
    law: Law, sample: Problem, sites: Sites, u: Tensor, states: Mapping[str, Tensor]
) -> Tensor:
    """Return for each site whether its cells have the same stress in the first state as now.

    `u` is (components, *nodes), and each of the `states` (components * points, *cells).
    """
    grid, cells, points = sample.grid, sites.cells.T, 2**law.dim
    nodes = torch.from_numpy(sites.facets.nodes_of(sites.cells))
    basis = torch.from_numpy(elements.basis(law.quadrature, grid.spacing))[..., None]
    if SHIFTS in sample.fields:
        shifts = sample.fields[SHIFTS].detach()[:, :, *cells].double()
        basis = elements.cell_basis(grid, shifts)[:, :, :, 0]

    def at_points(values: Tensor, shapes: Tensor) -> Tensor:
        corners = torch.stack([each.take(nodes.T) for each in values.detach()]).double()
        return torch.einsum("kqan,can->ckqn", shapes, corners).flatten(2)

    def field(name: str) -> Tensor:
        values = sample.fields[name][0]
        if name in sample.by_cell:
            return values.detach()[:, *cells].double().repeat(1, points)
        return at_points(values, basis[:1])[:, 0]

    fields = {name: field(name) for name in law.fields.keys() - law.history.keys()}
    own = {k: v[:, *cells].double().reshape(-1, points * len(nodes)) for k, v in states.items()}
    first = {name: torch.full_like(values, law.first_state[name]) for name, values in own.items()}
    slots = at_points(u, basis)
    with torch.no_grad():
        now, fresh = (
            Response(law, slots[:, 0], fields | k).nominal(slots[:, 1:]) for k in (own, first)
        )
    change = now - fresh
    if law.kinematics:  # a pressure would hide a change in what yields
        now = now - torch.eye(law.dim)[..., None] * now.diagonal().mean(1)
    changes, sizes = (v.square().reshape(-1, len(nodes)).sum(0) for v in (change, now))
    differs = ~(changes <= _SAME**2 * sizes)[sites.owners]
    return torch.bincount(torch.from_numpy(sites.groups), differs.double()) == 0
