"""Measuring a solid's answers for locking: one alone, and two elements' against each other."""

import math
from dataclasses import replace

import numpy as np
from torch import Tensor

from dcrm._compiler.laws import law_of
from dcrm._grid.parts.locking import Screen, Screening
from dcrm._grid.problem import SHARES, Problem
from dcrm._solvers.scaling import factors_into_range
from dcrm._solvers.verification import Outputs
from dcrm.physics import Physics

#: Plain cells are kept while they change the energy and the displacement by at most this share.
TOO_STIFF = 0.03


def limit_for(screening: Screening) -> float:
    """Return the share by which plain cells may be too stiff.

    Locking in volume lowers a peak's stress about ten times more than it changes the energy.
    """
    return TOO_STIFF / 10 if screening.keeps_volume else TOO_STIFF


def by_step(outputs: Outputs) -> tuple[Tensor, Tensor]:
    """Return the solutions, (N, steps, components, *nodes), and the energies, (N, steps)."""
    u = outputs["trajectory"] if "trajectory" in outputs else outputs["solution"][:, None]
    return u.detach(), outputs["energy"].detach().reshape(u.shape[:2])


def screened(physics: Physics, problem: Problem, outputs: Outputs) -> list[list[Screening]]:
    """Return the screening of each step of each sample. A step that failed counts for nothing."""
    law, found = law_of(physics, problem.grid.dim, frozenset(problem.fields)), []
    alike = problem.shares("coefficient", "poisson_ratio", "mask", SHARES)
    for index, (solutions, energies) in enumerate(zip(*by_step(outputs), strict=True)):
        if not (alike and index):
            screen = Screen(law, problem, index)
        steps = zip(solutions.numpy(), energies.tolist(), strict=True)
        found.append([_in_range(screen, u) if math.isfinite(e) else Screening() for u, e in steps])
    return found


def _in_range(screen: Screen, u: np.ndarray) -> Screening:
    """Return the screening of u, taken at a scale where its squares do not underflow."""
    factor = float(factors_into_range(np.maximum(u.max(), -u.min())))
    screening = screen(u if factor == 1 else factor * u.astype(float))
    return replace(screening, energy=screening.energy / factor / factor)


def gaps(sample: Problem, stiff: Outputs, soft: Outputs, scale: float) -> tuple[float, float]:
    """Return by what share two answers to one sample differ, in energy and in displacement.

    Each is positive if the first answer is the stiffer. `scale` is its strain energy.
    """
    answers = [
        (u[0][e[0].isfinite()], e[0][e[0].isfinite()]) for u, e in map(by_step, (stiff, soft))
    ]
    (u, energy), (v, lower) = answers
    if len(u) != len(v) or not len(u):  # one has found an equilibrium that the other lacks
        return math.inf, math.inf
    factor = float(factors_into_range(u.abs().max().numpy()))
    u, v = factor * u.double(), factor * v.double()
    weights = sample.grid.around(sample.fractions.detach())
    weights, nodes = weights / weights.sum(), tuple(range(2, u.ndim))

    def size(values: Tensor) -> float:
        """The largest of the steps' root mean squares, without any translation."""
        centred = values - (values * weights).sum(nodes, keepdim=True)
        return math.sqrt((centred.square() * weights).sum((1, *nodes)).max())

    released = float((energy - lower)[(energy - lower).abs().argmax()])
    noise = max(1e-6 * float(u.abs().max()), np.finfo(float).tiny)
    moved = math.copysign(size(v - u), size(v) - size(u)) / max(size(u), noise)
    return released / scale if scale else 0.0, moved
