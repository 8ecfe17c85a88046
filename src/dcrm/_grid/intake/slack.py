"""By how much loads that truly balance may fail to do so on the grid."""

from dataclasses import dataclass

import torch
from torch import Tensor

from dcrm._grid.energy.system import System
from dcrm._grid.parts.load_errors import load_errors, volume_errors
from dcrm._grid.problem import LOAD, NEUMANN, Problem, repeated, total

#: Any load may be off by this share of itself, as one that was typed to four digits is.
LEAST = 1e-4


@dataclass
class Slack:
    """Bounds on the errors of the nodal loads, each shaped (samples, components, *nodes)."""

    forces: Tensor
    #: The moment that comes of a force's acting a little off its true place. It has one component.
    moments: Tensor

    @classmethod
    def of(cls, system: System) -> "Slack":
        """Only what the grid approximates has any slack: a given total or point load has none."""
        problem, load = system.problem, system.external_load()
        load = repeated(load, len(problem))
        body = load - system.nodal_load
        volumes = nodal_volumes(problem)
        density = body / volumes.where(volumes > 0, 1.0)
        is_whole = problem.active & torch.isclose(volumes, problem.areas.to(volumes), atol=0)
        forces = _quadrature_error(problem, density, is_whole) * body.abs()
        forces += LEAST * (load.norm(dim=1, keepdim=True) if system.law.kinematics else load.abs())
        if problem.has_flux:
            given = problem.fields["boundary_type"] == NEUMANN
            share = _quadrature_error(problem, problem.boundary, given)
            forces += share * system.surface.flux_load().abs()
        moments = torch.zeros_like(forces[:, :1])
        if (part := problem.part) is None:  # a data set keeps only the conditions' nodal loads
            forces += _most(problem) * problem.fields.get(LOAD, load.new_zeros(())).abs()
            return cls(forces, moments)
        shared = problem.shares("mask", "distance")
        for index, group in enumerate(problem.groups("mask", "distance")):
            rows = slice(None) if shared else slice(index, index + 1)
            facets, actions = part.surface(system.physics, group.sample(0))
            # A sliver's nodes have no reliable density, so the largest of whole cells stands in.
            largest = (density[rows].abs() * is_whole[index % len(is_whole)]).flatten(2).amax(2)
            if largest.any():
                forces[rows] += largest[..., *[None] * problem.grid.dim] * volume_errors(facets)
            for condition, action in zip(part.conditions or (), actions, strict=True):
                if action.load is not None and action.fixed is None:
                    force, moment = load_errors(condition, action, facets, part.origin)
                    forces[rows] += force
                    moments[rows] += moment
        return cls(forces, moments)


def nodal_volumes(problem: Problem) -> Tensor:
    """Return the volume of the part that each node stands for, (samples, 1, *nodes)."""
    return problem.grid.around(problem.fractions.double()) * problem.grid.corner_volume


def _most(problem: Problem) -> float:
    """Return the share of a field that the quadrature's second-order error may reach."""
    return min(0.05, 4 / min(problem.grid.cells) ** 2)


def _quadrature_error(problem: Problem, values: Tensor, used: Tensor) -> Tensor:
    """Return the share by which the integral of these nodal values may be off, as `total` does.

    The trapezoid rule is exact for a linear function. Its error is a twelfth of the second
    differences for a smooth one, and up to a quarter of them at a jump. This allows them whole.
    """
    values, used = torch.broadcast_tensors(values, used)
    roughness = 0 * total(values)
    for axis in range(2, values.ndim):
        if values.shape[axis] < 3:
            return roughness + _most(problem)
        counted = used.unfold(axis, 3, 1).all(-1)
        roughness = roughness + total(values.diff(n=2, dim=axis).abs() * counted)
    return (roughness / total(values.abs() * used).clamp(min=1e-300)).clamp(max=_most(problem))
