"""Fixed values on a surface that cuts through cells.

The cut cells' outer nodes are fixed, which alone would put the support up to a cell too far out.
Each inner node then gets a spring to the same value, just so stiff that a field which rises
linearly from the true surface is in equilibrium. For the five-point scheme that is the symmetric
ghost method of Gibou et al. (J. Comput. Phys. 176, 2002), of second order. A spring cannot couple
a solid's components, so there it is of first order.
"""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from dcrm._compiler.laws import Law
from dcrm._grid import elements
from dcrm._grid.grid import AXES
from dcrm._grid.parts.action import Action
from dcrm._grid.parts.facets import Facets, hats_at
from dcrm._grid.parts.pointwise import SLIGHT, Response, fields_at
from dcrm._grid.parts.selecting import chosen_among, values_at
from dcrm._grid.problem import SHARES, Problem
from dcrm._support.errors import InputError
from dcrm.conditions import Fixed

# A node within this share of a cell of the surface is fixed itself, rather than by a huge spring.
_ON_SURFACE = 1e-3


def fix(
    action: Action, condition: Fixed, law: Law, problem: Problem, facets: Facets, origin: np.ndarray
) -> None:
    grid, some = problem.grid, action.facets
    action.components = components = _components(condition.components, law.components)

    def places(nodes: np.ndarray) -> np.ndarray:
        return np.transpose(np.unravel_index(nodes, grid.shape)) * grid.spacing + origin

    def values(points: np.ndarray) -> Tensor:
        """It may give all components, or only those that are fixed."""
        try:
            return values_at("value", condition.value, points, law.components, spread=True)
        except InputError:
            given = values_at("value", condition.value, points, len(components))
            return given.new_zeros(len(points), law.components).index_copy(
                1, torch.tensor(components), given
            )

    action.fixed = fixed_nodes(facets, some)
    if not len(some) and not isinstance(condition.where, str):  # it may mean single nodes
        on_nodes = facets.vertices.detach().numpy()[(facets.local.detach().numpy() % 1 == 0).all(2)]
        indices = np.rint(on_nodes[chosen_among(condition.where, on_nodes + origin)] / grid.spacing)
        action.fixed = action.nodes = np.unique(
            np.ravel_multi_index(tuple(indices.astype(int).T), grid.shape, "wrap")
        )
    assert action.nodes is not None
    action.rest = values(places(action.nodes)).T
    action.values = values(action.points.reshape(-1, grid.dim)).unflatten(0, (len(some), grid.dim))
    if len(cut := some[facets.is_cut[some]]):
        none = torch.zeros(math.prod(grid.shape)).double()
        each = [
            springs(law, problem, facets, cut, action.fixed, c) if c in components else none
            for c in range(law.components)
        ]
        action.stiffness = torch.stack([whole[action.nodes] for whole in each])


def _components(given: Any, count: int) -> list[int]:
    if given is None:
        return [*range(count)]
    names = {name: k for k in range(count) for name in (str(k), AXES[k : k + 1])}
    listed = [str(each) for each in (given if np.iterable(given) else [given])]
    if not listed or not names.keys() >= {*listed}:
        raise InputError(f"Its components must be among {', '.join(filter(None, names))}.")
    return [*dict.fromkeys(names[name] for name in listed)]


def fixed_nodes(facets: Facets, some: np.ndarray) -> np.ndarray:
    """The flat numbers of those that a support on these facets fixes."""
    nodes = facets.nodes_of(facets.cells[some])
    # From the vertices, whose coordinate across a cell's face is exactly 0 or 1.
    held = hats_at(facets.local[some].detach()).numpy().any(1)
    if facets.distance is not None:
        values = facets.distance.detach().numpy().take(nodes)
        outer = values >= -_ON_SURFACE * np.ptp(values, axis=1, keepdims=True)
        held = np.where(facets.is_cut[some, None], outer, held)
    return np.unique(nodes[held])


def springs(
    law: Law, problem: Problem, facets: Facets, some: np.ndarray, fixed: np.ndarray, component: int
) -> Tensor:
    """At each node, flat, for a support on these cut facets that holds the `fixed` nodes."""
    assert facets.distance is not None
    grid, count = problem.grid, 2**problem.grid.dim
    cells, owners = np.unique(facets.cells[some], axis=0, return_inverse=True)
    nodes = facets.nodes_of(cells)
    distance, held = (
        facets.distance.take(torch.from_numpy(nodes)),
        torch.from_numpy(np.isin(nodes, fixed)),
    )
    shapes = torch.from_numpy(elements.basis(law.quadrature, grid.spacing))
    at_points = np.repeat(cells, count, 0), shapes[0].repeat(len(cells), 1)
    fields = fields_at(law, problem, facets, *at_points)
    response = Response(law, torch.zeros(law.components, len(at_points[0])).double(), fields)
    unit = torch.eye(law.components).double()[component][:, None, None]
    at_rest = response.nominal(unit * torch.zeros(grid.dim, len(at_points[0])))
    # The distance need only be a level set, so it is first given a slope of 1.
    distance = (
        distance / torch.einsum("kqa,na->nkq", shapes[1:], distance).mean(2).norm(dim=1)[:, None]
    )

    def flux(values: Tensor) -> Tensor:
        """[axis, cell, point], of a field with these values at the corners."""
        slopes = torch.einsum("kqa,na->knq", shapes[1:], values).flatten(1)
        change = response.nominal(SLIGHT * unit * slopes) - at_rest
        return (change[component] / SLIGHT).unflatten(1, (-1, count))

    # What that field drives through the surface, less what the outer nodes would have supplied.
    through = (flux(distance).mean(2).T[owners.ravel()] * facets.normals[some]).sum(1)
    through = (through * facets.areas[some])[:, None] * facets.hats(some).mean(1)
    weights = problem.fields[SHARES][0][:, *cells.T].T * grid.corner_volume
    forces = -torch.einsum("kqa,knq->na", shapes[1:], flux(distance * held) * weights)
    forces = forces.index_add(0, torch.from_numpy(owners.ravel()), through)
    stiffness = (forces / -distance.where(~held, 1.0) * ~held).flatten()
    whole = stiffness.new_zeros(math.prod(grid.shape))
    return whole.index_add(0, torch.from_numpy(nodes).flatten(), stiffness).clamp(min=0)
