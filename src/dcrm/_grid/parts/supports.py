"""Which values a `Fixed` condition holds, and at what.

A facet that lies on a cell's face holds the nodes of that face. A facet that cuts through its cell
holds a weighted mean of the cell's nodes (`mortar`), and the outer node stands for that mean
(`dcrm._grid.ties`).
"""

from collections.abc import Callable, Sequence
from functools import partial
from itertools import permutations
from typing import Any

import numpy as np
import torch
from torch import Tensor

from dcrm._compiler.laws import Law
from dcrm._grid.grid import AXES, Grid
from dcrm._grid.parts.action import Action
from dcrm._grid.parts.facets import Facets, hats_at
from dcrm._grid.parts.mortar import CutSurface, Means
from dcrm._grid.parts.selecting import chosen_among, place, values_at
from dcrm._grid.problem import Problem
from dcrm._support.errors import InputError
from dcrm.conditions import Fixed

# The step, as a share of a cell, of the central differences that give a value's slope.
_STEP = 1e-4


def fix(
    action: Action, condition: Fixed, law: Law, problem: Problem, facets: Facets, origin: np.ndarray
) -> None:
    """Fill in what the support does on the facets that `action` has selected.

    What it does on cut facets depends on the other supports too, so `combine` adds that.
    """
    grid, some = problem.grid, action.facets
    action.components = _components(condition.components, law.components)
    action.value_at = values = partial(_values, condition.value, action.components, law.components)
    action.fixed = nodes_on(facets, some[~facets.is_cut[some]])
    if not len(some) and not isinstance(condition.where, str):
        action.fixed = action.nodes = _single_nodes(condition.where, facets, origin)
    assert action.nodes is not None
    action.values = values(action.points.reshape(-1, grid.dim)).unflatten(0, (len(some), grid.dim))
    action.rest = torch.zeros(law.components, len(action.nodes)).double()
    if len(action.fixed):
        points = np.transpose(np.unravel_index(action.fixed, grid.shape)) * grid.spacing + origin
        action.rest = action.rest.index_copy(1, _places(action, action.fixed), values(points).T)


def combine(actions: list[Action], facets: Facets, origin: np.ndarray) -> list[list[Means]]:
    """Complete the supports among these actions, and return the means of each component.

    Where several hold one value, a support that holds the node itself overrules those that hold a
    mean, and equals share alike. Means are added up, so each counts by its area.
    """
    if not (supports := [action for action in actions if action.fixed is not None]):
        return []
    count = supports[0].values.shape[2]
    nodes = np.unique(np.concatenate([a.nodes for a in supports if a.nodes is not None]))
    is_pinned = np.zeros((count, len(nodes)), bool)
    for action in supports:
        assert action.fixed is not None
        is_pinned[action.components] |= np.isin(nodes, action.fixed)

    by_component: list[list[Means]] = [[] for _ in range(count)]
    places, claims = [], []
    for action, means in zip(supports, _means_of(supports, facets), strict=True):
        assert action.nodes is not None and action.fixed is not None
        places.append(np.searchsorted(nodes, action.nodes))
        pins = torch.from_numpy(np.isin(action.nodes, action.fixed)).double()
        areas = 0 * pins if means is None else _hold_means(action, means, facets.grid, origin)
        is_held = torch.from_numpy(np.isin(range(count), action.components))[:, None]
        claims.append(pins.where(torch.from_numpy(is_pinned[:, places[-1]]), areas) * is_held)
        if means is not None:
            for c in action.components:
                by_component[c].append(means[~is_pinned[c, np.searchsorted(nodes, means.nodes)]])
    total = torch.zeros(is_pinned.shape).double()
    total = total.index_add(1, torch.from_numpy(np.concatenate(places)), torch.cat(claims, 1))
    for action, claim, at in zip(supports, claims, places, strict=True):
        action.shares = claim / total[:, at].where(claim > 0, 1.0)
    return by_component


def check_holes(actions: list[Action], facets: Facets, origin: np.ndarray) -> None:
    """Refuse a solid's support on a hole so small that it would act as a hinge."""
    grid = facets.grid
    for action in actions:
        if action.fixed is None or len(action.components) < 2 or not len(action.facets):
            continue
        areas, normals = (v[action.facets].detach().numpy() for v in (facets.areas, facets.normals))
        wraps_round = np.linalg.norm(areas @ normals) < areas.sum() / 2
        nodes = np.transpose(np.unravel_index(action.fixed, grid.shape))
        is_cut = facets.is_cut[action.facets].all()
        if wraps_round and is_cut and np.linalg.matrix_rank(nodes - nodes[0]) < grid.dim - 1:
            raise InputError(
                f"{action.name}: the hole at {place(nodes.mean(0) * grid.spacing + origin)} is "
                "under two cells wide, so it would not resist turning. Use a spacing of at most "
                "half its diameter."
            )


def _means_of(supports: list[Action], facets: Facets) -> list[Means | None]:
    """Return each support's means on its cut facets, such that no master is tied by another."""
    cut = [action.facets[facets.is_cut[action.facets]] for action in supports]
    surfaces = {k: CutSurface(facets, some) for k, some in enumerate(cut) if len(some)}
    tied = {k: surface.outer_nodes() for k, surface in surfaces.items()}
    rivals = [
        (k, other)
        for k, other in permutations(surfaces, 2)
        if {*supports[k].components} & {*supports[other].components}
    ]
    for _ in range(len(surfaces) - 1):
        for k, other in rivals:
            tied[k] = np.union1d(tied[k], tied[other][np.isin(tied[other], surfaces[k].nodes)])
    return [surfaces[k].means(tied[k]) if k in surfaces else None for k in range(len(supports))]


def _hold_means(action: Action, means: Means, grid: Grid, origin: np.ndarray) -> Tensor:
    """Add these means to what the support fixes. Return the area that each of its nodes holds."""
    assert action.value_at and action.rest is not None and action.fixed is not None
    places, weights = _places(action, means.nodes), means.weights.sum(1)
    areas = weights.new_zeros(action.rest.shape[1]).index_add(0, places, weights)
    values = _at_moving_points(action.value_at, means.points + torch.from_numpy(origin), grid)
    shares = weights / areas[places] * torch.from_numpy(~np.isin(means.nodes, action.fixed))
    action.rest = action.rest.index_add(1, places, values.T * shares)
    action.fixed = np.union1d(action.fixed, means.nodes)
    return areas


def _places(action: Action, nodes: np.ndarray) -> Tensor:
    assert action.nodes is not None
    return torch.from_numpy(np.searchsorted(action.nodes, nodes))


def _values(given: Any, components: Sequence[int], count: int, points: np.ndarray) -> Tensor:
    """Return [point, component]. A condition may give all components, or those that it fixes."""
    try:
        return values_at("value", given, points, count, spread=True)
    except InputError:
        some = values_at("value", given, points, len(components))
        return some.new_zeros(len(points), count).index_copy(1, torch.tensor(components), some)


def nodes_on(facets: Facets, flat: np.ndarray) -> np.ndarray:
    """Return the flat numbers of the nodes of the cells' faces on which these facets lie."""
    # At the centroid, unlike at a quadrature point, the other corners' functions are exactly zero.
    touched = hats_at(facets.local[flat].detach().mean(1)).numpy() != 0
    return np.unique(facets.nodes_of(facets.cells[flat])[touched])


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
