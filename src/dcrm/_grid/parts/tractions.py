"""What acts on the surface at each site: a force per area on a solid, and else an inflow."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from dcrm._compiler.laws import Law
from dcrm._grid.parts.action import Action
from dcrm._grid.parts.facets import Facets
from dcrm._grid.parts.sites import Sites
from dcrm._grid.problem import CONVECTION, DIRICHLET, FREE, NEUMANN, Problem
from dcrm.physics._base import bounds_among

# Round a vertex on a smooth surface, the mean of the facets' normals is at least this long.
_SMOOTH = 0.95


class Tractions(NamedTuple):
    """The tractions on some planes through each site: its tangent plane, or several at an edge."""

    #: [plane, axis, site]: the unit normal.
    normals: Tensor
    #: [plane, component, site]: the traction, and whether it is known.
    values: Tensor
    known: Tensor

    def at(self, sites: slice) -> "Tractions":
        return Tractions(*(each[..., sites] for each in self))


class Forces(NamedTuple):
    """What one load or film does to some facets."""

    facets: np.ndarray
    #: [facet, point, component]. Each quadrature point is the nearest to the vertex of its number.
    values: Tensor
    #: A film's inflow is part of the nodal `reaction`, and a load is not.
    is_film: bool


def tractions_of(
    law: Law, sample: Problem, sites: Sites, actions: list[Action], u: Tensor, reaction: Tensor
) -> tuple[Tractions, list[Forces], np.ndarray]:
    """Find what acts on the surface, given u as [component, site] and the nodal `reaction`.

    Returns:
        The tractions on the tangent planes, which are known where the surface is smooth; the loads
        and films; and which sites lie on a sharp edge whose faces' tractions are all given.
    """
    facets, at_nodes = sites.facets, [reaction]
    if "point_load" in sample.fields and "point_load" not in law.physics.inputs:
        at_nodes.append(sample.fields["point_load"][0])
    unknown, forces = _at_single_nodes(law, sample, facets, actions, *at_nodes), []
    for action in actions:
        if action.fixed is not None:
            unknown[action.facets[:, None], [*action.components]] = True
            continue
        values, film = action.values, action.coefficient
        if film is not None:
            values = film * (values - u.T[sites.numbers[action.facets]])
        forces.append(Forces(action.facets, values * action.areas[..., None], film is not None))
    if sample.part is None or sample.part.conditions is None:
        forces += _of_boundary_type(sample, sites, u, unknown)
    given, is_held = _given(sites, forces, unknown)
    is_sharp = ~is_held & ~given.known[0, 0].numpy()
    is_sharp[sites.numbers[unknown.any(1)]] = False
    if is_held.any():
        loads = [each for each in forces if not each.is_film]
        given = _with_reactions(given, is_held, sites, at_nodes, loads)
    return given, forces, is_sharp


def _given(sites: Sites, forces: list[Forces], unknown: np.ndarray) -> tuple[Tractions, np.ndarray]:
    """Return the tractions that the problem gives, and the sites where it leaves some open.

    A site takes the facets round it on which the fewest components are `unknown`. So where a free
    face meets a plane of symmetry, it is the free face that tells the stress.
    """
    facets, numbers, count, components = sites.facets, sites.numbers, len(sites), unknown.shape[1]
    ranks, best = unknown.sum(1), np.full(count, components)
    for rank in reversed(range(components)):
        best[numbers[ranks == rank]] = rank
    used = ranks[:, None] == best[numbers]
    known = np.ones((components, count), bool)
    for row, some in zip(known, unknown.T, strict=True):
        row[numbers[some][used[some]]] = False

    index, taken = torch.from_numpy(numbers), torch.from_numpy(used)
    areas = facets.areas[:, None] * taken / numbers.shape[1]
    area, *vector = (
        areas.new_zeros(count).index_add_(0, index.flatten(), each.flatten())
        for each in (areas, *(areas * normal[:, None] for normal in facets.normals.T))
    )
    force = areas.new_zeros(count, components)
    for some, values, _ in forces:
        force = force.index_add(
            0, index[some].flatten(), (values * taken[some, :, None]).flatten(0, 1)
        )
    normals, values, is_smooth = _means(area, torch.stack(vector), force.T)
    return Tractions(
        normals[None], values[None], torch.from_numpy(known)[None] & is_smooth
    ), best > 0


def _means(area: Tensor, vector: Tensor, force: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Return the normal and the traction of patches with this area, vector area and force; and
    whether each is smooth. Dividing by the vector area makes them exact for a uniform stress."""
    squares = vector.square().sum(0)
    lengths = squares.where(squares > 0, 1.0).sqrt()
    return vector / lengths, force / lengths, squares > (_SMOOTH * area) ** 2


def _with_reactions(
    given: Tractions,
    is_held: np.ndarray,
    sites: Sites,
    at_nodes: list[Tensor],
    loads: list[Forces],
) -> Tractions:
    """Return the tractions, with those at the held sites taken from the nodal forces.

    A node's force is the traction's integral against its hat function. Over the same integral of
    the area, it is several times more accurate than a fit's normal derivative. But it
    blends the two sides of a sharp edge or an interface, so those keep the fit.
    """
    facets = sites.facets
    corners = facets.nodes_of(facets.cells)
    marks = np.zeros(at_nodes[0][0].numel(), np.uint8)
    marks[corners] = 1
    for forces in at_nodes:  # what acts in the volume too, as on a membrane, is no traction
        if not all(marks[np.flatnonzero(each.detach().numpy() != 0)].all() for each in forces):
            return given
    held = torch.from_numpy(np.flatnonzero(is_held))
    held = held[(sites.hats[held] * sites.mixed[held]).sum(1) < 1e-9]
    nodes, own = np.unique(sites.corners[held].numpy(), return_inverse=True)
    marks[nodes] = 2
    is_near = (marks[corners] == 2).any(1)

    def onto_nodes(some: np.ndarray, values: Tensor) -> Tensor:
        """Map forces at [facet, point, component] to [node, component], for the `nodes` alone."""
        some, values = some[is_near[some]], values[is_near[some]]
        rows = np.where(marks[corners[some]] == 2, nodes.searchsorted(corners[some]), len(nodes))
        parts = (facets.hats(some).mT @ values).flatten(0, 1)
        sums = parts.new_zeros(len(nodes) + 1, parts.shape[1])
        return sums.index_add_(0, torch.from_numpy(rows).flatten(), parts)[:-1]

    near, dim = np.flatnonzero(is_near), facets.grid.dim
    areas = facets.areas[near, None] * pad(facets.normals[near], (1, 0), value=1.0) / dim
    force = areas.new_zeros(len(nodes), len(at_nodes[0]))
    for forces in at_nodes:
        force = force + torch.stack([each.take(torch.from_numpy(nodes)) for each in forces], 1)
    for some, values, _ in loads:
        force = force + onto_nodes(some, values)
    sums = torch.cat([onto_nodes(near, areas[:, None].expand(-1, dim, -1)), force], 1)
    hats = sites.hats[held]
    means = (hats[:, None] @ sums[own.reshape(hats.shape)])[:, 0].T
    normals, values, is_smooth = _means(means[0], means[1 : 1 + dim], means[1 + dim :])
    chosen = held[is_smooth]
    return Tractions(
        given.normals.index_copy(2, chosen, normals[None, :, is_smooth]),
        given.values.index_copy(2, chosen, values[None, :, is_smooth]),
        given.known.index_fill(2, chosen, True),
    )


def _at_single_nodes(
    law: Law,
    sample: Problem,
    facets: Facets,
    actions: list[Action],
    reaction: Tensor,
    *loads: Tensor,
) -> np.ndarray:
    """Return [facet, component]: whether an obstacle, a point load or a pin acts on its cell."""
    acting = np.zeros(reaction.shape, bool)
    for name in bounds_among(law.physics, sample.fields):
        pressed = (reaction != 0) & sample.fields[name][0].isfinite() & ~sample.dirichlet[0]
        acting |= pressed.numpy()
    for load in loads:
        acting |= (load != 0).numpy()
    acting = acting.reshape(len(acting), -1)
    for action in actions:
        if action.fixed is not None and not len(action.facets):
            acting[[*action.components], action.fixed[:, None]] = True
    if not acting.any():
        return np.zeros((len(facets), len(acting)), bool)
    return np.asarray(acting[:, facets.nodes_of(facets.cells)].any(2).T)


def _of_boundary_type(
    sample: Problem, sites: Sites, u: Tensor, unknown: np.ndarray
) -> list[Forces]:
    """Return the fluxes and films that `boundary_type` gives. Facets that are fixed, or whose nodes
    are of several types, are marked as `unknown`."""
    facets = sites.facets
    types, nodes = sample.fields["boundary_type"][0].numpy(), facets.nodes_of(facets.cells)
    types = np.stack(
        [each.take(nodes) for each in np.broadcast_to(types, (len(u), *types.shape[1:]))], 2
    )
    # What is fixed on the grid's own sides holds those, and not a cut that runs into them.
    inner = ~sample.grid.edge().numpy().take(nodes)
    unknown |= ((types == DIRICHLET) & inner[..., None]).any(1) & facets.is_cut[:, None]
    flat = np.flatnonzero(~facets.is_cut & (types != FREE).any((1, 2)))
    hats, types = facets.hats(flat), types[flat]
    beside = (hats.detach() < 1e-12).all(1)[..., None].numpy()
    free, given, cooled = (((types == k) | beside).all(1) for k in (FREE, NEUMANN, CONVECTION))
    unknown[flat] |= ~(free | given | cooled)

    def at_points(values: Tensor) -> Tensor:
        return (
            hats
            @ torch.stack(
                [each.take(torch.from_numpy(nodes[flat])) for each in values[0]], 2
            ).double()
        )

    boundary, areas = at_points(sample.boundary), facets.areas[flat, None, None] / hats.shape[1]
    forces = [Forces(flat, (boundary * areas).where(torch.from_numpy(given)[:, None], 0.0), False)]
    if sample.film is not None:
        inflow = at_points(sample.film) * (boundary - u.T[sites.numbers[flat]]) * areas
        forces.append(Forces(flat, inflow.where(torch.from_numpy(cooled)[:, None], 0.0), True))
    return forces
