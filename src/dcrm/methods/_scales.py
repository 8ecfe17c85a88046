"""Typical sizes of a problem's solution and energy, by dimensional analysis alone."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from scipy import ndimage

from dcrm._grid.energy.system import System
from dcrm._grid.problem import total


@dataclass(frozen=True)
class Scales:
    solution: float
    energy: float
    residual: float
    #: The labels' standard deviation, where the method reads labels.
    labels: float = 1.0


def estimate_scales(systems: Sequence[System]) -> Scales:
    """Nothing is solved. The result is within a small factor of the truth, which is enough."""
    solution, stiffness, area = np.mean([_one(system) for system in systems], axis=0).tolist()
    solution = solution or 1.0
    return Scales(solution, stiffness * area * solution**2, stiffness * solution)


def _one(system: System) -> tuple[float, float, float]:
    problem, grid = system.problem, system.grid
    guess = system.first_guess()
    hessian = system.hessian(guess)
    weights = hessian.weights.select(grid.dim + 1, 0).select(grid.dim + 1, 0)
    areas = problem.areas[:, 0].expand_as(weights[hessian.centre])
    area = float(areas.sum()) / len(areas)
    reaction = max(0.0, float(weights.sum() / areas.sum()))
    diagonal = float(weights[hessian.centre].sum() / areas.sum()) - reaction
    diffusion = diagonal / sum(2 / h**2 for h in grid.spacing)

    held = problem.anchors[0, 0].numpy()
    reach = max(grid.size) / 4
    if held.any():
        reach = max(ndimage.distance_transform_edt(~held, grid.spacing).max(), *grid.spacing)
    # The load that a unit of the smoothest displacement balances.
    stiffness = 8 * diffusion / reach**2 + reaction
    if not 0 < stiffness < np.inf:
        stiffness = 1.0

    stepping = system.physics.state is not None
    load = (system.gradient(guess) if stepping else system.applied_load()) * problem.unknown
    spread = torch.where(problem.anchors, problem.boundary - problem.level(), 0.0).abs()
    forced = float(total(load.abs()).mean()) / area / stiffness
    return forced + float(spread.flatten(2).amax(2).mean()) / 4, stiffness, area
