"""What each condition does to one sample: the nodes that it fixes, and its loads and springs."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from itertools import combinations
from typing import Any

import numpy as np
import torch
from scipy import spatial
from torch import Tensor

from dcrm._compiler.laws import Law
from dcrm._grid.parts import supports
from dcrm._grid.parts.action import Action
from dcrm._grid.parts.facets import Facets
from dcrm._grid.parts.portions import Portion, portion_of
from dcrm._grid.parts.selecting import place, values_at
from dcrm._grid.problem import Problem
from dcrm._support.errors import InputError
from dcrm.conditions import Film, Fixed, Load


def name_of(index: int, condition: Any) -> str:
    """Return what messages call a condition."""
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
    """Return each condition's action, and refuse any two that conflict."""
    found = []
    for index, condition in enumerate(conditions):
        with _blamed(name := name_of(index, condition)):
            portion = portion_of(condition.where, facets, origin)
            if isinstance(condition, Fixed):  # a support takes a facet whole, or not at all
                portion = Portion.whole(facets, portion.facets[portion.cover >= 0.5])
            found.append((_action(name, condition, portion, law, problem, facets, origin), portion))
    for pair in combinations(found, 2):
        (first, _), (second, portion) = sorted(pair, key=lambda each: each[0].fixed is None)
        _check_pair(first, second, portion.cover == 1, facets)
    return [action for action, _ in found]


def _action(
    name: str,
    condition: Any,
    portion: Portion,
    law: Law,
    problem: Problem,
    facets: Facets,
    origin: np.ndarray,
) -> Action:
    some, areas, count = portion.facets, portion.areas, law.components
    points = facets.points[some].detach().numpy() + origin
    action = Action(name, some, areas, points, areas.new_zeros(len(some), law.dim, count))
    action.nodes = np.unique(facets.nodes_of(facets.cells[some]))

    def on_nodes(values: Tensor) -> Tensor:
        return facets.onto_nodes(some, values * areas[..., None]).flatten(1)[:, action.nodes]

    if isinstance(condition, Fixed):
        supports.fix(action, condition, law, problem, facets, origin)
    if not len(action.nodes):
        corners = facets.vertices.detach().flatten(0, 1).aminmax(dim=0)
        low, high = (place(corner.numpy() + origin) for corner in corners)
        raise InputError(
            f"It selects no surface. The part reaches from {low} to {high}. A side must be flat, "
            "and a region should allow half a cell, as in hypot(x, y) < radius + spacing / 2. Or "
            'pick a face by a point on it: {"face": point}.'
        )
    if isinstance(condition, Load):
        action.values = _traction(condition, portion, law, facets, origin)
        action.load = on_nodes(action.values)
    elif isinstance(condition, Film):
        action.coefficient = _at_points(condition, "coefficient", points, 1)
        action.values = _at_points(condition, "ambient", points, count)
        if law.kinematics or (action.coefficient < 0).any():
            raise InputError("A film's coefficient must be zero or more, and a solid takes none.")
        action.stiffness = on_nodes(action.coefficient).expand(count, -1)
        pull = on_nodes(action.coefficient * action.values)
        # Where the coefficient is zero, the derivative by it still needs the ambient value.
        mean = on_nodes(action.values) / on_nodes(torch.ones_like(action.values)).clamp(min=1e-300)
        acts = action.stiffness > 0
        action.rest = torch.where(acts, pull / action.stiffness.where(acts, 1.0), mean)
    return action


def _at_points(condition: Any, name: str, points: np.ndarray, count: int) -> Tensor:
    """Return a condition's option as [facet, point, component], at [facet, point, axis]."""
    flat = values_at(name, getattr(condition, name), points.reshape(-1, points.shape[2]), count)
    return flat.unflatten(0, points.shape[:2])


def _traction(load: Load, portion: Portion, law: Law, facets: Facets, origin: np.ndarray) -> Tensor:
    """Return the load for each unit of area, [facet, point, component]."""
    places = facets.points[portion.facets]
    points = places.detach().numpy() + origin
    if load.per_area is not None:
        return _at_points(load, "per_area", points, law.components)
    if load.pressure is not None:
        if law.kinematics is None:
            raise InputError("A pressure needs a solid. For a flux, give per_area.")
        return -_at_points(load, "pressure", points, 1) * portion.normals

    def constant(name: str, count: int) -> Tensor:
        if (given := getattr(load, name)) is None:
            return places.new_zeros(count)
        if callable(given):
            raise InputError(f"Its {name} cannot vary from place to place. Give per_area.")
        return values_at(name, given, points[0, :1], count)[0]

    force, area = constant("total", law.components), portion.areas.sum()
    even = (force / area).expand(*portion.areas.shape, -1)
    if load.moment is None and load.about is None:
        return even
    if law.kinematics is None:
        raise InputError("A moment, or a point that it is about, needs a solid. Give total alone.")
    centroid = torch.einsum("fp,fpa->a", portion.areas, places) / area
    moment = constant("moment", 2 * law.dim - 3)
    if load.about is not None:
        moment = moment + _cross(
            constant("about", law.dim) - torch.tensor(origin) - centroid, force
        )
    return even + _couple(moment, places - centroid, portion.areas)


def _cross(first: Tensor, second: Tensor) -> Tensor:
    """Return the cross product of two vectors. In 2-D it has one component."""
    if len(first) == 2:
        return first[:1] * second[1:] - first[1:] * second[:1]
    return torch.linalg.cross(first, second)


def _couple(moment: Tensor, arms: Tensor, areas: Tensor) -> Tensor:
    """Return the traction of least square that has this moment and no force.

    That is how a distributed coupling spreads it: t = w x r, where r are the `arms` from the
    centroid, J w is the moment, and J is the integral of |r|^2 I - r r'.
    """
    second = torch.einsum("fp,fpa,fpb->ab", areas, arms, arms)
    if len(second) == 2:
        inertia = second.trace()[None, None]
    else:
        inertia = second.trace() * torch.eye(3, dtype=second.dtype) - second
    if not torch.linalg.eigvalsh(inertia.detach())[0] > 1e-12 * areas.sum() ** (
        1 + 2 / (len(second) - 1)
    ):
        raise InputError("It selects too little surface to carry a moment. Select more of it.")
    spin = torch.linalg.solve(inertia, moment)
    if len(second) == 2:
        return spin * torch.stack([-arms[..., 1], arms[..., 0]], -1)
    return torch.linalg.cross(spin.expand_as(arms), arms)


def _is_border(shared: np.ndarray, first: Action, second: Action, facets: Facets) -> bool:
    """Return whether each shared facet is within a cell of the rest of both actions' facets."""
    for action in (first, second):
        alone = facets.cells[np.setdiff1d(action.facets, shared)]
        if (
            not len(alone)
            or spatial.KDTree(alone).query(facets.cells[shared], p=np.inf)[0].max() > 1
        ):
            return False
    return True


def _check_pair(first: Action, second: Action, is_whole: np.ndarray, facets: Facets) -> None:
    """Refuse a support that shares its surface with another value, a load or a film.

    Only the facets that `second` takes whole count. Where a support and a load or a film
    overlap only along their common border, the support takes that strip.
    """
    if first.fixed is None:
        return
    _, ours, theirs = np.intersect1d(first.facets, second.facets, return_indices=True)
    ours, theirs = ours[is_whole[theirs]], theirs[is_whole[theirs]]
    mine, other = first.values[ours].detach(), second.values[theirs].detach()
    if second.fixed is not None:
        both = sorted({*first.components} & {*second.components})
        clash = ~torch.isclose(mine[..., both], other[..., both], 1e-9, 0).all(2)
    elif second.coefficient is not None:
        clash = torch.ones(other.shape[:2], dtype=torch.bool)
    else:
        clash = other[..., first.components].abs().sum(2) > 1e-6 * other.abs().sum(2)
    clash = clash.all(1)
    both_facets = second.facets[theirs][clash.numpy()]
    if clash.any() and not (
        second.fixed is None and _is_border(both_facets, first, second, facets)
    ):
        raise InputError(
            f"{first.name} and {second.name} conflict, as at "
            f"{place(first.points[ours][clash.numpy()][0].mean(0))}: what is fixed can take no "
            "other value, load or film. Narrow where one of them acts."
        )
