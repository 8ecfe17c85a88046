"""The part of the films' energy that the solvers leave out, as it moves no minimum.

The solvers merge the films at a node into one spring, and drop that where the node is held.
"""

from collections.abc import Mapping

import torch
from torch import Tensor

from dcrm._grid.problem import GROUND, Problem
from dcrm.conditions import Film
from dcrm.physics import Physics


def with_whole_films(
    physics: Physics, problem: Problem, outputs: Mapping[str, Tensor]
) -> dict[str, Tensor]:
    """Return one step's outputs, with each film's whole term in their `energy`."""
    conditions = (problem.part and problem.part.conditions) or ()
    if "energy" not in outputs or not any(isinstance(each, Film) for each in conditions):
        return dict(outputs)
    omitted = [
        _omitted(physics, problem.sample(index), u) for index, u in enumerate(outputs["solution"])
    ]
    return {**outputs, "energy": outputs["energy"] + torch.stack(omitted).to(outputs["energy"])}


def _omitted(physics: Physics, sample: Problem, solution: Tensor) -> Tensor:
    """Return the films' energy at one sample's solution, less that of the merged springs."""
    u = solution.flatten(1).cpu().double()
    twice = u.new_zeros(())
    for action in sample.part.surface(physics, sample)[1]:
        if action.stiffness is not None and action.rest is not None:
            twice = twice + (action.stiffness * (u[:, action.nodes] - action.rest) ** 2).sum()
    if GROUND in sample.fields:
        stretch = u - sample.boundary[0].flatten(1)
        twice = twice - (sample.fields[GROUND][0].flatten(1) * stretch**2).sum()
    return twice / 2
