"""From a problem's `distance` and `conditions` to the fields that its energy reads."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from dcrm._compiler.laws import law_of
from dcrm._grid.parts.acting import actions_of
from dcrm._grid.parts.action import Action
from dcrm._grid.parts.facets import Facets
from dcrm._grid.parts.selecting import place
from dcrm._grid.parts.shares import continued, inside_and_cut, shares_of
from dcrm._grid.problem import DIRICHLET, GROUND, LOAD, NEUMANN, SHARES, Problem
from dcrm._support.errors import InputError
from dcrm._support.placement import Placement
from dcrm.conditions import Film, Fixed, Load
from dcrm.physics import Physics


@dataclass
class Part:
    """What a problem keeps, to say afterwards what happened on its surface."""

    #: None where `boundary` and `boundary_type` serve instead.
    conditions: Sequence[Any] | None
    #: Where the grid's first node lies, for conditions and for results.
    origin: np.ndarray
    #: On the conditions' loads and values, as a load path has it.
    factor: float = 1.0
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
        """Its coordinates are the file's, unless that has turned its axes."""
        placement = Placement.of(placement)
        upright = placement.directions == Placement().directions
        return cls(conditions, np.array(placement.origin[:dim]) * upright)

    @property
    def needs_gradient(self) -> bool:
        given = (v for condition in self.conditions or () for v in vars(condition).values())
        each = (
            v
            for values in given
            for v in (values if isinstance(values, list | tuple) else [values])
        )
        return any(isinstance(value, Tensor) and value.requires_grad for value in each)

    def surface(self, physics: Physics, sample: Problem) -> tuple[Facets, list[Action]]:
        """Of one sample."""
        law = law_of(physics, sample.grid.dim, frozenset(sample.fields))
        key = [
            sample.fields.get(name) for name in ("mask", "distance", *sorted(law.stiffness_fields))
        ]
        if not self._last or any(a is not b for a, b in zip(key, self._last[0], strict=True)):
            distance = distance_of(physics, sample)
            distance = None if distance is None else continued(distance, sample.grid)[0, 0]
            facets = Facets(sample.grid, sample.mask[0, 0].numpy(), distance)
            actions = actions_of(law, sample, facets, self.conditions or (), self.origin)
            self._last[:] = key, facets, actions
        _, facets, actions = self._last
        return facets, actions if self.factor == 1 else [a.scaled(self.factor) for a in actions]

    def scaled(self, factor: float) -> "Part":
        return replace(self, factor=factor)

    def afresh(self) -> "Part":
        return Part(self.conditions, self.origin)


def distance_of(physics: Physics, problem: Problem) -> Tensor | None:
    return None if "distance" in physics.inputs else problem.fields.get("distance")


def derived_fields(physics: Physics, problem: Problem, part: Part) -> dict[str, Tensor]:
    """They are differentiable in the problem's fields, and in the conditions' values."""
    grid, fields = problem.grid, dict[str, Tensor]()
    if (distance := distance_of(physics, problem)) is not None:
        fields[SHARES] = shares_of(distance := continued(distance, grid), grid, physics.quadrature)
        if part.conditions is None:
            _check_sides(problem, inside_and_cut(distance, grid)[1], part.origin)
    if part.conditions is None:
        return fields
    problem, rows = problem.with_fields(**fields), []
    names = law_of(physics, grid.dim, frozenset(problem.fields)).stiffness_fields
    for sample in problem.groups("mask", *(["distance", *names] if fields else [])):
        rows.append(_on_nodes(sample, part.surface(physics, sample)[1]))
    for name in rows[0]:
        values = torch.stack([row[name] for row in rows]) if rows[1:] else rows[0][name][None]
        if name not in (LOAD, GROUND) or values.requires_grad or values.any():
            fields[name] = values.unflatten(2, grid.shape)
    return fields


def _on_nodes(sample: Problem, actions: list[Action]) -> dict[str, Tensor]:
    """A node that several supports fix takes their mean. Any other's `boundary` is what its springs
    tie it to."""
    shape = (sample.boundary.shape[1], math.prod(sample.grid.shape))
    none = [np.zeros(0, int)]
    nodes = np.unique(np.concatenate([a.nodes for a in actions if a.nodes is not None] + none))
    counts, sums, ground, pull, load = torch.zeros(5, shape[0], len(nodes)).double().unbind()
    for action in actions:
        assert action.nodes is not None
        places = torch.from_numpy(np.searchsorted(nodes, action.nodes))
        if action.fixed is not None and action.rest is not None:
            held = torch.zeros_like(action.rest)
            held[action.components] = torch.from_numpy(np.isin(action.nodes, action.fixed)).double()
            counts, sums = (
                counts.index_add(1, places, held),
                sums.index_add(1, places, held * action.rest),
            )
        if action.stiffness is not None and action.rest is not None:
            ground = ground.index_add(1, places, action.stiffness)
            pull = pull.index_add(1, places, action.stiffness * action.rest)
        load = load if action.load is None else load.index_add(1, places, action.load)
    fixed = counts > 0
    values = torch.where(fixed, sums / counts.clamp(min=1), pull / ground.where(ground > 0, 1.0))
    found = {"boundary": values, "boundary_type": (DIRICHLET * fixed).to(torch.int8)}
    found |= {GROUND: ground * ~fixed, LOAD: load}
    return {
        # NumPy's zeros take no memory until they are written.
        name: torch.from_numpy(np.zeros(shape, some.detach().numpy().dtype)).index_copy_(
            1, torch.from_numpy(nodes), some
        )
        for name, some in found.items()
    }


def _check_sides(problem: Problem, cut: Tensor, origin: np.ndarray) -> None:
    """A flux that is given at nodes is integrated over whole faces."""
    loaded = (problem.fields["boundary_type"] >= NEUMANN) & problem.grid.around(cut & problem.mask)
    if problem.film is None:
        loaded = loaded & (problem.boundary != 0)
    if loaded.any():
        where = place(loaded.nonzero()[0, 2:].numpy() * problem.grid.spacing + origin)
        raise InputError(
            f"boundary_type gives a flux or a film at {where}, where the part's surface cuts the "
            "cells. Give all that acts on it as conditions."
        )
