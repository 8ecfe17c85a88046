"""What each condition does to one sample: the nodes that it fixes, and its loads and springs."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from itertools import combinations
from typing import Any

import numpy as np
import torch
from torch import Tensor

from dcrm._compiler.laws import Law
from dcrm._grid.parts import supports
from dcrm._grid.parts.action import Action
from dcrm._grid.parts.facets import Facets
from dcrm._grid.parts.selecting import chosen_points, place, values_at
from dcrm._grid.problem import Problem
from dcrm._support.errors import InputError
from dcrm.conditions import Film, Fixed, Load


def name_of(index: int, condition: Any) -> str:
    where = getattr(condition, "where", None)
    return f"conditions[{index}], {type(condition).__name__}" + (
        f" on {where!r}" if isinstance(where, str) else ""
    )


@contextmanager
def _blamed(name: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{name}: {error}") from None


def actions_of(
    law: Law, problem: Problem, facets: Facets, conditions: Sequence[Any], origin: np.ndarray
) -> list[Action]:
    actions = []
    for index, condition in enumerate(conditions):
        with _blamed(name := name_of(index, condition)):
            actions.append(_action(name, condition, law, problem, facets, origin))
    for pair in combinations(actions, 2):
        _check_pair(*sorted(pair, key=lambda action: action.fixed is None))
    return actions


def _action(
    name: str, condition: Any, law: Law, problem: Problem, facets: Facets, origin: np.ndarray
) -> Action:
    chosen, dim, count = chosen_points(condition.where, facets, origin), law.dim, law.components
    if isinstance(condition, Fixed):  # it takes whole facets
        chosen = np.repeat(chosen.mean(1, keepdims=True) >= 0.5, dim, 1)
    some = np.flatnonzero(chosen.any(1))
    areas = facets.areas[some, None] / dim * torch.from_numpy(chosen[some])
    points = facets.points[some].detach().numpy() + origin
    action = Action(name, some, areas, points, areas.new_zeros(len(some), dim, count))
    action.nodes = np.unique(facets.nodes_of(facets.cells[some]))

    def at_points(name: str, count: int) -> Tensor:
        flat = values_at(name, getattr(condition, name), points.reshape(-1, dim), count)
        return flat.unflatten(0, (-1, dim))

    def on_nodes(values: Tensor) -> Tensor:
        return facets.onto_nodes(some, values * areas[..., None]).flatten(1)[:, action.nodes]

    if isinstance(condition, Fixed):
        supports.fix(action, condition, law, problem, facets, origin)
    if not len(action.nodes):
        corners = facets.vertices.detach().flatten(0, 1).aminmax(dim=0)
        low, high = (place(corner.numpy() + origin) for corner in corners)
        raise InputError(
            f"It selects no surface. The part reaches from {low} to {high}. A side must be flat, "
            "and a function should allow half a cell, as in hypot(x, y) < radius + spacing / 2."
        )
    if isinstance(condition, Load):
        if condition.pressure is not None:
            if law.kinematics is None:
                raise InputError("A pressure needs a solid. For a flux, give per_area.")
            action.values = -at_points("pressure", 1) * facets.normals[some, None]
        elif callable(condition.total):
            raise InputError("Its total cannot vary from place to place. Give per_area.")
        elif condition.total is not None:
            action.values = at_points("total", count) / areas.sum()
        else:
            action.values = at_points("per_area", count)
        action.load = on_nodes(action.values)
    elif isinstance(condition, Film):
        action.coefficient, action.values = at_points("coefficient", 1), at_points("ambient", count)
        if law.kinematics or (action.coefficient < 0).any():
            raise InputError("A film's coefficient must be zero or more, and a solid takes none.")
        action.stiffness = on_nodes(action.coefficient).expand(count, -1)
        pull = on_nodes(action.coefficient * action.values)
        action.rest = pull / action.stiffness.where(action.stiffness > 0, 1.0)
    return action


def _check_pair(first: Action, second: Action) -> None:
    """A support leaves no room for another value, a load or a film. Any others add up."""
    if first.fixed is None:
        return
    _, ours, theirs = np.intersect1d(first.facets, second.facets, return_indices=True)
    shared = second.areas[theirs].detach() > 0
    mine, other = (a.values[k].detach() for a, k in ((first, ours), (second, theirs)))
    if second.fixed is not None:
        both = sorted({*first.components} & {*second.components})
        clash = ~torch.isclose(mine[..., both], other[..., both], 1e-9, 0).all(2)
    elif second.coefficient is not None:
        clash = shared
    else:  # where they meet in the middle of a facet, the support takes that facet
        clash = other[..., first.components].abs().sum(2) > 1e-6 * other.abs().sum(2)
    if (clash := (clash & shared).all(1)).any():
        raise InputError(
            f"{first.name} and {second.name} conflict, as at "
            f"{place(first.points[ours][clash.numpy()][0].mean(0))}: what is fixed can take no "
            "other value, load or film. Narrow where one of them acts."
        )
