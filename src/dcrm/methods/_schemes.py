"""Energies from a tensor product of one-dimensional difference and quadrature rules."""

from dataclasses import dataclass
from functools import cache, partial, reduce

import numpy as np
import torch
from scipy.integrate import simpson, trapezoid
from torch import Tensor

from dcrm._compiler.definition import density_of
from dcrm._grid.energy.system import System, spring_energy
from dcrm._grid.grid import Grid, along
from dcrm._grid.problem import SHARES, per_sample
from dcrm._support.constants import cached_constant
from dcrm._support.errors import InputError
from dcrm.physics._elasticity import is_enhanced


@dataclass(frozen=True, eq=False)
class Rule:
    """For unit spacing: each point's node and weight, and its derivative from nearby nodes."""

    nodes: np.ndarray
    weights: np.ndarray
    neighbours: np.ndarray
    slopes: np.ndarray

    def values(self, u: Tensor, dim: int) -> Tensor:
        return u.index_select(dim, _table(self, "nodes", torch.long, u.device))

    def derivative(self, u: Tensor, dim: int) -> Tensor:
        near = u.movedim(dim, -1)[..., _table(self, "neighbours", torch.long, u.device)]
        return (near * _table(self, "slopes", u.dtype, u.device)).sum(-1).movedim(-1, dim)

    def over_trapezoid(self, periodic: bool) -> np.ndarray:
        """Return each node's total weight, divided by its weight in the trapezoid rule."""
        ratio = np.bincount(self.nodes, self.weights)
        if not periodic:
            ratio[[0, -1]] *= 2
        return ratio


@cached_constant(maxsize=32)
def _table(rule: Rule, name: str, dtype: torch.dtype, device: torch.device) -> Tensor:
    """Return one of a rule's arrays as a tensor."""
    return torch.tensor(getattr(rule, name), dtype=dtype, device=device)


@cached_constant(maxsize=4)
def _weights(
    rules: tuple[Rule, ...], grid: Grid, dtype: torch.dtype, device: torch.device
) -> tuple[Tensor, list[Tensor]]:
    """Return the weight of each quadrature point, and `Rule.over_trapezoid` for each axis."""
    by_axis = [rule.weights * h for rule, h in zip(rules, grid.spacing, strict=True)]
    ratios = map(Rule.over_trapezoid, rules, grid.periodic)
    as_tensor = partial(torch.tensor, dtype=dtype, device=device)
    return as_tensor(reduce(np.multiply.outer, by_axis)), [as_tensor(ratio) for ratio in ratios]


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
    weights, ratios = _weights(tuple(rules), grid, u.dtype, u.device)
    result = per_sample(density * weights) + spring_energy(u, system.film)
    for normal in range(grid.dim) if problem.has_flux else ():
        load = system.surface.flux_load(normal)
        for axis in grid.others(normal):  # the load comes with the trapezoid rule's weights
            load = load * along(ratios[axis], axis - grid.dim)
        result = result - per_sample(load * u)
    return result if system.point_load is None else result - per_sample(system.point_load * u)
