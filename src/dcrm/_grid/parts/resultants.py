"""The area of each condition, and the force or the flow that enters through it."""

import torch
from torch import Tensor

from dcrm._grid.parts.action import Action


def of_conditions(actions: list[Action], u: Tensor, reaction: Tensor) -> dict[str, Tensor]:
    """Return one sample's `areas` and `resultants`, from its solution and its nodal reaction.

    Where a film reaches a held node, the reaction there includes the film's flow. Supports that
    hold one value divide the rest by their `shares`.
    """
    u, forces = u.flatten(1), actions[0].ties.forces_to_surface(reaction[None])[0].flatten(1)
    resultants = [u.new_zeros(len(u)) if a.load is None else a.load.sum(1) for a in actions]
    for k, action in enumerate(actions):
        if action.stiffness is not None and action.rest is not None:
            flows = action.stiffness * (action.rest - u[:, action.nodes])
            resultants[k] = resultants[k] + flows.sum(1)
            forces = forces.index_add(1, torch.as_tensor(action.nodes), -flows)
    for k, action in enumerate(actions):
        if action.shares is not None:
            resultants[k] = (forces[:, action.nodes] * action.shares).sum(1)
    areas = torch.stack([action.areas.sum() for action in actions])
    return {"areas": areas, "resultants": torch.stack(resultants).squeeze(1)}
