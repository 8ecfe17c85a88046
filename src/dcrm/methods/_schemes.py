"""Energies from a tensor product of one-dimensional difference and quadrature rules."""

from dataclasses import dataclass
from functools import cache

import numpy as np
import torch
from scipy.integrate import simpson, trapezoid
from torch import Tensor

from dcrm._core.boundary import flux_load
from dcrm._core.errors import InputError
from dcrm._core.problem import per_sample
from dcrm.physics._system import System


@dataclass(frozen=True)
class Rule:
    """For unit spacing: each point's node and weight, and its derivative from nearby nodes."""

    nodes: np.ndarray
    weights: np.ndarray
    neighbours: np.ndarray
    slopes: np.ndarray

    def values(self, u: Tensor, dim: int) -> Tensor:
        return u.index_select(dim, torch.as_tensor(self.nodes, device=u.device))

    def derivative(self, u: Tensor, dim: int) -> Tensor:
        near = u.movedim(dim, -1)[..., torch.as_tensor(self.neighbours, device=u.device)]
        return (near * u.new_tensor(self.slopes)).sum(-1).movedim(-1, dim)


@cache
def panels(count: int, periodic: bool) -> Rule:
    """Simpson's rule on panels of three nodes, with the derivative of each panel's parabola."""
    if (count + periodic) % 2 == 0:
        raise InputError(
            "method.scheme=simpson needs an odd number of nodes along an axis (an even number if "
            f"it is periodic), not {count}. Set case.resolution={count + 1}."
        )
    nodes = (np.arange(0, count - 1, 2)[:, None] + np.arange(3)) % count
    slopes = np.tile([[-1.5, 2, -0.5], [-0.5, 0, 0.5], [0.5, -2, 1.5]], (len(nodes), 1))
    return Rule(nodes.ravel(), np.tile([1, 4, 1], len(nodes)) / 3, nodes.repeat(3, 0), slopes)


@cache
def central(count: int, periodic: bool, quadrature: str) -> Rule:
    """Central differences, one-sided on the edge."""
    if periodic:
        raise InputError(
            "method.scheme=paper has no unique minimiser on a periodic axis, where central "
            "differences cannot see a zigzag. Use method.scheme=edge."
        )
    nodes = np.arange(count)
    neighbours = (nodes[:, None] + [-1, 1]).clip(0, count - 1)
    weights = (simpson if quadrature == "simpson" else trapezoid)(np.eye(count))
    return Rule(nodes, weights, neighbours, np.array([-1, 1]) / np.diff(neighbours))


def energy(system: System, u: Tensor, rules: list[Rule]) -> Tensor:
    problem, (hx, hy), (x, y) = system.problem, system.grid.spacing, rules

    def at_points(values: Tensor) -> Tensor:
        return y.values(x.values(values, -2), -1).transpose(0, 1)

    slopes = [y.values(x.derivative(u, -2), -1) / hx, x.values(y.derivative(u, -1), -2) / hy]
    fields = {name: at_points(problem.fields[name]) for name in system.physics.inputs}
    density = system.density(at_points(u), torch.stack(slopes).permute(2, 0, 1, 3, 4), fields)
    result = (density * u.new_tensor(np.outer(x.weights * hx, y.weights * hy))).sum((1, 2))
    for normal, rule in enumerate((y, x) if problem.has_flux else ()):
        # The load comes with the trapezoid rule's weights; trade them for this rule's.
        ratio = np.bincount(rule.nodes, rule.weights)
        if not system.grid.periodic[1 - normal]:
            ratio[[0, -1]] *= 2
        weights = u.new_tensor(ratio[:, None] if normal else ratio)
        result = result - per_sample(flux_load(problem, normal) * weights * u)
    return result
