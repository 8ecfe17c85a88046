"""Energies from a tensor product of one-dimensional difference and quadrature rules."""

from dataclasses import dataclass
from functools import cache, reduce

import numpy as np
import torch
from scipy.integrate import simpson, trapezoid
from torch import Tensor

from dcrm._compiler.definition import density_of
from dcrm._grid.energy.system import System, spring_energy
from dcrm._grid.grid import along
from dcrm._grid.problem import SHARES, per_sample
from dcrm._support.errors import InputError
from dcrm.physics._elasticity import is_enhanced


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
    problem, grid = system.problem, system.grid
    if SHARES in problem.fields or is_enhanced(system.physics):
        raise InputError(
            "Cut and enhanced cells have their own quadrature. Use method.scheme=edge."
        )
    by_dim = list(enumerate(rules, -grid.dim))

    def at_points(values: Tensor, slope: int | None = None) -> Tensor:
        for dim, rule in by_dim:
            values = rule.derivative(values, dim) if dim == slope else rule.values(values, dim)
        return values.transpose(0, 1)

    slopes = [at_points(u, dim) / grid.spacing[dim] for dim, _ in by_dim]
    names = system.physics._pointwise_fields(grid.dim).keys() & problem.fields.keys()
    fields = {name: at_points(problem.fields[name]) for name in names}
    density = density_of(system.physics, at_points(u), torch.stack(slopes, 1), fields)
    weights = reduce(np.multiply.outer, [rule.weights * grid.spacing[dim] for dim, rule in by_dim])
    result = per_sample(density * u.new_tensor(weights)) + spring_energy(u, system.film)
    for normal in range(grid.dim) if problem.has_flux else ():
        load = system.surface.flux_load(normal)
        for axis in grid.others(normal):
            # The load comes with the trapezoid rule's weights; trade them for this rule's.
            ratio = np.bincount(rules[axis].nodes, rules[axis].weights)
            if not grid.periodic[axis]:
                ratio[[0, -1]] *= 2
            load = load * along(u.new_tensor(ratio), axis - grid.dim)
        result = result - per_sample(load * u)
    return result if system.point_load is None else result - per_sample(system.point_load * u)
