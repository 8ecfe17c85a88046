"""The area of each condition, and the force or the flow that enters through it."""

import numpy as np
import torch
from torch import Tensor

from dcrm._grid.parts.action import Action


def of_conditions(actions: list[Action], u: Tensor, reaction: Tensor) -> dict[str, Tensor]:
    """Each one's area, and the force or the flow that enters through it.

    Supports that fix one node share its reaction equally.
    """
    u, reaction, resultants = u.flatten(1), reaction.flatten(1), []
    supports = [action for action in actions if action.fixed is not None]
    for action in actions:
        total = u.new_zeros(len(u)) if action.load is None else action.load.sum(1)
        counts = _holders(supports, action.nodes, len(u))
        if action.stiffness is not None and action.rest is not None:
            stretch = action.rest - u[:, action.nodes]
            total = total + (action.stiffness * stretch * (counts == 0)).sum(1)
        if action.fixed is not None:
            own = _holders([action], action.nodes, len(u)) / counts.clamp(min=1)
            total = total + (reaction[:, action.nodes] * own).sum(1)
        resultants.append(total)
    areas = torch.stack([action.areas.sum() for action in actions])
    return {"areas": areas, "resultants": torch.stack(resultants).squeeze(1)}


def _holders(supports: list[Action], nodes: np.ndarray | None, components: int) -> Tensor:
    """[component, node]: how many of them fix it."""
    assert nodes is not None
    counts = np.zeros((components, len(nodes)))
    for support in supports:
        assert support.fixed is not None
        counts[support.components] += np.isin(nodes, support.fixed)
    return torch.from_numpy(counts)
