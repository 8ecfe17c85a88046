"""The area of each condition, and the force or the flow that enters through it."""

import torch
from torch import Tensor

from dcrm._grid.parts.action import Action


def of_conditions(actions: list[Action], u: Tensor, reaction: Tensor) -> dict[str, Tensor]:
    """Return one sample's `areas` and `resultants`, from its solution and its nodal reaction.

    Supports that hold one value divide its reaction by their `shares`.
    """
    ties, resultants = actions[0].ties, []
    u, reaction = u.flatten(1), ties.forces_to_surface(reaction[None])[0].flatten(1)
    is_free = torch.ones_like(u, dtype=torch.bool)
    for action in actions:
        if action.shares is not None:
            is_free[:, action.nodes] &= action.shares == 0
    for action in actions:
        total = u.new_zeros(len(u)) if action.load is None else action.load.sum(1)
        if action.stiffness is not None and action.rest is not None:
            stretch = action.rest - u[:, action.nodes]
            total = total + (action.stiffness * stretch * is_free[:, action.nodes]).sum(1)
        if action.shares is not None:
            total = total + (reaction[:, action.nodes] * action.shares).sum(1)
        resultants.append(total)
    areas = torch.stack([action.areas.sum() for action in actions])
    return {"areas": areas, "resultants": torch.stack(resultants).squeeze(1)}
