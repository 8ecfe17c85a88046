"""From a problem's `distance` and `conditions` to the fields that its energy reads."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import reduce
from typing import Any

import numpy as np
import torch
from torch import Tensor

from dcrm._compiler.laws import law_of
from dcrm._grid.parts import contact, mortar, sides, supports
from dcrm._grid.parts.acting import actions_of
from dcrm._grid.parts.action import Action
from dcrm._grid.parts.cut import Cutter
from dcrm._grid.parts.facets import Facets
from dcrm._grid.parts.shares import quadrature_fields
from dcrm._grid.problem import DIRICHLET, GROUND, LOAD, Problem, tie_fields
from dcrm._grid.ties import Ties
from dcrm._support.errors import InputError
from dcrm._support.placement import Placement
from dcrm.conditions import Film, Fixed, Load
from dcrm.physics import Physics
from dcrm.physics._base import bounds_among


@dataclass
class Part:
    """A problem's conditions and true surface, which results on that surface are computed from."""

    #: None where `boundary` and `boundary_type` serve instead.
    conditions: Sequence[Any] | None
    #: Where the grid's first node lies, for conditions and for results.
    origin: np.ndarray
    #: The factor of a load path, which multiplies the conditions' loads and values.
    factor: float = 1.0
    #: Whether a tensor that needs a gradient has reached a condition, once `surface` has run.
    needs_gradient: bool = False
    #: Cuts the cells by a level set. Copies share it.
    cutter: Cutter = field(default_factory=Cutter, repr=False)
    #: The last surface that was found, with the fields that it is for. Scaled copies share it.
    _last: list[Any] = field(default_factory=list, repr=False)

    def __post_init__(self) -> None:
        if isinstance(given := self.conditions, Fixed | Load | Film):
            self.conditions = [given]
        elif given is not None and not (
            isinstance(given, list | tuple)
            and all(isinstance(c, Fixed | Load | Film) for c in given)
        ):
            raise InputError("conditions must be a list of dcrm.conditions' Fixed, Load and Film.")

    @classmethod
    def of(cls, conditions: Any, placement: Any, dim: int) -> "Part":
        """Return the part, in the file's coordinates unless the file has turned its axes."""
        placement = Placement.of(placement)
        upright = placement.directions == Placement().directions
        return cls(conditions, np.array(placement.origin[:dim]) * upright)

    def surface(self, physics: Physics, sample: Problem) -> tuple[Facets, list[Action]]:
        """Return one sample's true surface, and what each condition does on it."""
        key = [sample.fields.get(name) for name in ("mask", "distance")]
        if not self._last or any(a is not b for a, b in zip(key, self._last[0], strict=True)):
            distance = distance_of(physics, sample)
            cut = None if distance is None else next(self.cutter(sample.grid, distance))
            facets = Facets(sample.grid, sample.mask[0, 0].numpy(), cut)
            self._last[:] = key, facets, self._actions(physics, sample, facets)
        _, facets, actions = self._last
        return facets, actions if self.factor == 1 else [a.scaled(self.factor) for a in actions]

    def _actions(self, physics: Physics, sample: Problem, facets: Facets) -> list[Action]:
        law = law_of(physics, sample.grid.dim, frozenset(sample.fields))
        # A function's tensors show only in what it returns, so it is always run with autograd on.
        with torch.enable_grad():
            actions = actions_of(law, sample, facets, self.conditions or (), self.origin)
        self.needs_gradient |= any(v.requires_grad for a in actions for v in a.tensors().values())
        if not torch.is_grad_enabled():
            actions = [action.detached() for action in actions]
        means = supports.combine(actions, facets, self.origin)
        if law.kinematics:
            supports.check_holes(actions, facets, self.origin)
        ties = mortar.ties_of(means, math.prod(sample.grid.shape))
        return [replace(action, ties=ties) for action in actions]

    def scaled(self, factor: float) -> "Part":
        return replace(self, factor=factor)

    def afresh(self) -> "Part":
        return replace(self, factor=1.0, _last=[])


def distance_of(physics: Physics, problem: Problem) -> Tensor | None:
    return None if "distance" in physics.inputs else problem.fields.get("distance")


def derived_fields(physics: Physics, problem: Problem, part: Part) -> dict[str, Tensor]:
    """Return the fields that follow from the distance, the conditions and the bounds.

    They are differentiable in the problem's fields, and in the conditions' values.
    """
    grid, fields = problem.grid, dict[str, Tensor]()
    if (distance := distance_of(physics, problem)) is not None:
        fields |= quadrature_fields(part.cutter(grid, distance), physics.quadrature)
        if part.conditions is None:
            signs = torch.stack([cut.signs for cut in part.cutter(grid, distance.detach())])
            fields["boundary_type"] = sides.reached_types(problem, signs[:, None])
            cut = grid.centres((signs[:, None] > 0).float()) > 0
            sides.check_fluxes(problem.with_fields(**fields), cut, part.origin)
    bounded = None if distance is None else _bounded(physics, problem)
    if part.conditions is None and bounded is None:
        return fields
    problem, rows, ties = problem.with_fields(**fields), [], []
    law = law_of(physics, grid.dim, frozenset(problem.fields))
    given_types = ["boundary_type"] if part.conditions is None else []
    for sample in problem.groups("mask", *given_types, *([] if distance is None else ["distance"])):
        facets, actions = part.surface(physics, sample)
        rows.append({} if part.conditions is None else _on_nodes(sample, actions))
        ties.append(actions[0].ties if actions else Ties())
        if bounded is not None:
            types = rows[-1].get("boundary_type", sample.fields["boundary_type"][0].flatten(1))
            means = contact.bounded_means(law, facets, bounded & (types != DIRICHLET), ties[-1])
            ties[-1] = ties[-1].plus(mortar.ties_of(means, math.prod(grid.shape)))
    for name in rows[0]:
        values = torch.stack([row[name] for row in rows]) if rows[1:] else rows[0][name][None]
        if name not in (LOAD, GROUND) or values.requires_grad or values.any():
            fields[name] = values.unflatten(2, grid.shape)
    return fields | tie_fields(ties, grid.dim)


def _bounded(physics: Physics, problem: Problem) -> Tensor | None:
    """Return (components, nodes): the values that have a finite bound in any sample."""
    names = bounds_among(physics, problem.fields)
    finite = [problem.fields[name].isfinite().any(0).flatten(1) for name in names]
    return reduce(torch.logical_or, finite) if finite else None


def _on_nodes(sample: Problem, actions: list[Action]) -> dict[str, Tensor]:
    """Return one sample's flat fields. Under a film, `boundary` is the ambient value."""
    shape = (sample.boundary.shape[1], math.prod(sample.grid.shape))
    none = [np.zeros(0, int)]
    nodes = np.unique(np.concatenate([a.nodes for a in actions if a.nodes is not None] + none))
    zeros = torch.zeros(7, shape[0], len(nodes)).double()
    held, fixed_values, load, ground, pull, films, ambient = zeros.unbind()
    for action in actions:
        assert action.nodes is not None
        places = torch.from_numpy(np.searchsorted(nodes, action.nodes))
        if action.shares is not None and action.rest is not None:
            held = held.index_add(1, places, action.shares)
            fixed_values = fixed_values.index_add(1, places, action.shares * action.rest)
        if action.stiffness is not None and action.rest is not None:
            ground = ground.index_add(1, places, action.stiffness)
            pull = pull.index_add(1, places, action.stiffness * action.rest)
            films = films.index_add(1, places, torch.ones_like(action.rest))
            ambient = ambient.index_add(1, places, action.rest)
        load = load if action.load is None else load.index_add(1, places, action.load)
    fixed, idle = held > 0, ground == 0
    ambient = (ambient / films.clamp(min=1)).where(idle, pull / ground.where(~idle, 1.0))
    if ground.requires_grad:  # this adds zero, but its gradient tells idle films' ambients apart
        load = load + (pull - ground * ambient) * (idle & ~fixed)
    found = {"boundary": fixed_values.where(fixed, ambient), GROUND: ground * ~fixed, LOAD: load}
    found["boundary_type"] = (DIRICHLET * fixed).to(torch.int8)
    return {
        # NumPy's zeros take no memory until they are written.
        name: torch.from_numpy(np.zeros(shape, some.detach().numpy().dtype)).index_copy_(
            1, torch.from_numpy(nodes), some
        )
        for name, some in found.items()
    }
