"""What acts on the surface at each vertex: a force per area on a solid, and else an inflow."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from dcrm._compiler.laws import Law
from dcrm._grid.parts.action import Action
from dcrm._grid.parts.facets import Facets
from dcrm._grid.problem import CONVECTION, DIRICHLET, FREE, NEUMANN, Problem
from dcrm.physics._base import bounds_among

# Round a vertex on a smooth surface, the mean of the facets' normals is at least this long.
_SMOOTH = 0.95


class Tractions(NamedTuple):
    #: [axis, vertex]: the outward unit normal.
    normals: Tensor
    #: [component, vertex]: the traction, and whether the problem gives it. It does not on a sharp
    #: edge, nor where a support, an obstacle or a point load acts.
    values: Tensor
    known: Tensor

    def at(self, vertices: np.ndarray | slice) -> "Tractions":
        return Tractions(*(each[:, vertices] for each in self))


def tractions_of(
    law: Law, sample: Problem, facets: Facets, actions: list[Action], u: Tensor, reaction: Tensor
) -> Tractions:
    """Return the tractions, given u as [component, vertex] and the nodal `reaction`.

    A vertex takes the facets round it on which the most components are known. So where a free face
    meets a plane of symmetry, it is the free face that tells the stress.
    """
    numbers, count = facets.mesh
    unknown = _at_single_nodes(law, sample, facets, actions, reaction)
    loaded = [
        _of_action(action, u.T[numbers[action.facets]])
        for action in actions
        if action.fixed is None
    ]
    for action in actions:
        unknown[np.ix_(action.facets, action.components)] = True
    if sample.part is None or sample.part.conditions is None:
        loaded.append(_of_boundary_type(sample, facets, u, unknown))

    ranks, best = unknown.sum(1), np.full(count, len(u))
    for rank in reversed(range(len(u))):
        best[numbers[ranks == rank]] = rank
    used = ranks[:, None] == best[numbers]
    known = np.ones((len(u), count), bool)
    for row, some in zip(known, unknown.T, strict=True):
        row[numbers[some][used[some]]] = False

    index, taken = torch.from_numpy(numbers), torch.from_numpy(used)
    areas = facets.areas[:, None] * taken / numbers.shape[1]
    sums = torch.stack(
        [
            areas.new_zeros(count).index_add_(0, index.flatten(), each.flatten())
            for each in (areas, *(areas * normal[:, None] for normal in facets.normals.T))
        ]
    )
    forces = u.new_zeros(count, len(u))
    for some, each in loaded:
        forces = forces.index_add(
            0, index[some].flatten(), (each * taken[some, :, None]).flatten(0, 1)
        )
    squares = sums[1:].square().sum(0)
    lengths = squares.where(squares > 0, 1.0).sqrt()
    smooth = squares > (_SMOOTH * sums[0]) ** 2
    return Tractions(sums[1:] / lengths, forces.T / lengths, torch.from_numpy(known) & smooth)


def _of_action(action: Action, u: Tensor) -> tuple[np.ndarray, Tensor]:
    """Return a load's or a film's facets, and each vertex's force, [facet, vertex, component].

    A vertex takes the force of the quadrature point that is nearest to it.
    """
    values = (
        action.values if action.coefficient is None else action.coefficient * (action.values - u)
    )
    return action.facets, values * action.areas[..., None]


def _at_single_nodes(
    law: Law, sample: Problem, facets: Facets, actions: list[Action], reaction: Tensor
) -> np.ndarray:
    """Return [facet, component]: whether an obstacle, a point load or a pin acts on its cell."""
    acting = np.zeros(reaction.shape, bool)
    for name in bounds_among(law.physics, sample.fields):
        pressed = (reaction != 0) & sample.fields[name][0].isfinite() & ~sample.dirichlet[0]
        acting |= pressed.numpy()
    if "point_load" in sample.fields and "point_load" not in law.physics.inputs:
        acting |= (sample.fields["point_load"][0] != 0).numpy()
    acting = acting.reshape(len(acting), -1)
    for action in actions:
        if action.fixed is not None and not len(action.facets):
            acting[np.ix_(action.components, action.fixed)] = True
    if not acting.any():
        return np.zeros((len(facets), len(acting)), bool)
    return acting[:, facets.nodes_of(facets.cells)].any(2).T


def _of_boundary_type(
    sample: Problem, facets: Facets, u: Tensor, unknown: np.ndarray
) -> tuple[np.ndarray, Tensor]:
    """Return as `_of_action` does, for the fluxes and films that `boundary_type` gives. Facets that
    are fixed, or whose nodes are of several types, are marked as `unknown`."""
    types, nodes = sample.fields["boundary_type"][0].numpy(), facets.nodes_of(facets.cells)
    types = np.stack(
        [each.take(nodes) for each in np.broadcast_to(types, (len(u), *types.shape[1:]))], 2
    )
    # What is fixed on the grid's own sides holds those, and not a cut that runs into them.
    inner = ~sample.grid.edge().numpy().take(nodes)
    unknown |= ((types == DIRICHLET) & inner[..., None]).any(1) & facets.is_cut[:, None]
    flat = np.flatnonzero(~facets.is_cut & (types != FREE).any((1, 2)))
    hats, types = facets.hats(flat), types[flat]
    beside = (hats.detach().numpy() < 1e-12).all(1)[..., None]
    free, given, cooled = (((types == k) | beside).all(1) for k in (FREE, NEUMANN, CONVECTION))
    unknown[flat] |= ~(free | given | cooled)

    def at_points(values: Tensor) -> Tensor:
        return (
            hats
            @ torch.stack(
                [each.take(torch.from_numpy(nodes[flat])) for each in values[0]], 2
            ).double()
        )

    boundary = at_points(sample.boundary)
    values = boundary.where(torch.from_numpy(given)[:, None], 0.0)
    if sample.film is not None:
        inflow = at_points(sample.film) * (boundary - u.T[facets.mesh[0][flat]])
        values = inflow.where(torch.from_numpy(cooled)[:, None], values)
    return flat, values * facets.areas[flat, None, None] / hats.shape[1]
