"""Which values a `Fixed` condition holds, and at what.

A facet that lies on a cell's face holds the nodes of that face. A facet that cuts through its cell
holds a weighted mean of the cell's nodes (`mortar`), and the outer node stands for that mean
(`dcrm._grid.ties`).
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from dcrm._compiler.laws import Law
from dcrm._grid.grid import AXES, Grid
from dcrm._grid.parts import mortar
from dcrm._grid.parts.action import Action
from dcrm._grid.parts.facets import Facets, hats_at
from dcrm._grid.parts.selecting import chosen_among, values_at
from dcrm._grid.problem import Problem
from dcrm._support.errors import InputError
from dcrm.conditions import Fixed

# The step, as a share of a cell, of the central differences that give a value's slope.
_STEP = 1e-4


def fix(
    action: Action, condition: Fixed, law: Law, problem: Problem, facets: Facets, origin: np.ndarray
) -> None:
    """Fill in what the support does on the facets that `action` has selected."""
    grid, some = problem.grid, action.facets
    action.components = components = _components(condition.components, law.components)

    def values(points: np.ndarray) -> Tensor:
        """Return [point, component]. The condition may give only the components that it fixes."""
        try:
            return values_at("value", condition.value, points, law.components, spread=True)
        except InputError:
            given = values_at("value", condition.value, points, len(components))
            return given.new_zeros(len(points), law.components).index_copy(
                1, torch.tensor(components), given
            )

    pinned = nodes_on(facets, some[~facets.is_cut[some]])
    if not len(some) and not isinstance(condition.where, str):
        pinned = action.nodes = _single_nodes(condition.where, facets, origin)
    assert action.nodes is not None
    action.values = values(action.points.reshape(-1, grid.dim)).unflatten(0, (len(some), grid.dim))

    count = len(action.nodes)
    rest, areas = torch.zeros(count, law.components).double(), torch.zeros(count).double()
    if len(cut := some[facets.is_cut[some]]):
        action.means = means = mortar.means_on(facets, cut)
        places = torch.from_numpy(np.searchsorted(action.nodes, means.nodes))
        weights = means.weights.sum(1)
        found = _at_moving_points(values, means.points + torch.from_numpy(origin), grid)
        areas = areas.index_add(0, places, weights)
        rest = rest.index_add(0, places, found * (weights / areas[places])[:, None])
    if len(pinned):
        places = torch.from_numpy(np.searchsorted(action.nodes, pinned))
        points = np.transpose(np.unravel_index(pinned, grid.shape)) * grid.spacing + origin
        rest = rest.index_copy(0, places, values(points))
        areas = areas.index_fill(0, places, math.inf)
    action.rest, action.held_areas = rest.T, areas
    action.fixed = action.nodes[areas.detach().numpy() > 0]


def nodes_on(facets: Facets, flat: np.ndarray) -> np.ndarray:
    """Return the flat numbers of the nodes of the cells' faces on which these facets lie."""
    # At the centroid, unlike at a quadrature point, the other corners' functions are exactly zero.
    touched = hats_at(facets.local[flat].detach().mean(1)).numpy() != 0
    return np.unique(facets.nodes_of(facets.cells[flat])[touched])


def combined(actions: list[Action], components: int) -> list[list[mortar.Means]]:
    """Divide each value among the supports that hold it, and return the means of each component.

    A support that holds the node itself overrules those that hold a mean, and equals share alike.
    Means are added up, so each counts by its area. This sets every support's `shares`.
    """
    supports = [action for action in actions if action.fixed is not None]
    if not supports:
        return [[] for _ in range(components)]
    nodes = np.unique(np.concatenate([a.nodes for a in supports if a.nodes is not None]))
    places, areas = [], []
    is_pinned = torch.zeros(components, len(nodes), dtype=torch.bool)
    for action in supports:
        assert action.nodes is not None and action.held_areas is not None
        places.append(torch.from_numpy(np.searchsorted(nodes, action.nodes)))
        is_held = torch.tensor([c in action.components for c in range(components)])
        areas.append(action.held_areas.where(is_held[:, None], 0.0))
        is_pinned[:, places[-1]] |= areas[-1].isinf()
    claims = [
        area.isinf().double().where(is_pinned[:, at], area)
        for area, at in zip(areas, places, strict=True)
    ]
    total = (
        torch.zeros(is_pinned.shape).double().index_add(1, torch.cat(places), torch.cat(claims, 1))
    )
    total = total.where(total > 0, 1.0)
    by_component: list[list[mortar.Means]] = [[] for _ in range(components)]
    for action, claim, at in zip(supports, claims, places, strict=True):
        action.shares = claim / total[:, at]
        if (means := action.means) is not None:
            overruled = is_pinned.numpy()[:, np.searchsorted(nodes, means.nodes)]
            for c in action.components:
                by_component[c].append(means[~overruled[c]])
    return by_component


def _components(given: Any, count: int) -> list[int]:
    if given is None:
        return [*range(count)]
    names = {name: k for k in range(count) for name in (str(k), AXES[k : k + 1])}
    listed = [str(each) for each in (given if np.iterable(given) else [given])]
    if not listed or not names.keys() >= {*listed}:
        raise InputError(f"Its components must be among {', '.join(filter(None, names))}.")
    return [*dict.fromkeys(names[name] for name in listed)]


def _single_nodes(where: Any, facets: Facets, origin: np.ndarray) -> np.ndarray:
    """Return the nodes on the surface that a selection means, if it is too small for any facet."""
    grid = facets.grid
    on_nodes = facets.vertices.detach().numpy()[(facets.local.detach().numpy() % 1 == 0).all(2)]
    indices = np.rint(on_nodes[chosen_among(where, on_nodes + origin)] / grid.spacing)
    return np.unique(np.ravel_multi_index(tuple(indices.astype(int).T), grid.shape, "wrap"))


def _at_moving_points(values: Callable[[np.ndarray], Tensor], points: Tensor, grid: Grid) -> Tensor:
    """Return `values` at the points, differentiable in them though it takes only arrays."""
    at = points.detach().numpy()
    found = values(at)
    for axis, step in enumerate(np.diag(grid.spacing) * _STEP) if points.requires_grad else ():
        slopes = (values(at + step) - values(at - step)).detach() / (2 * step[axis])
        found = found + slopes * (points - points.detach())[:, axis, None]
    return found
