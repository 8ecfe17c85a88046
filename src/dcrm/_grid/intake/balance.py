"""Checking that the loads on a free body balance, and relieving what the grid leaves of them."""

import numpy as np
from torch import Tensor

from dcrm._grid.energy.system import System
from dcrm._grid.grid import AXES
from dcrm._grid.intake.motions import FreeMotions
from dcrm._grid.intake.slack import LEAST, Slack, nodal_volumes
from dcrm._grid.parts.selecting import place
from dcrm._grid.problem import Problem, total
from dcrm._support.errors import InputError

_ROUNDING = 1e-9


def has_conditions(problem: Problem) -> bool:
    return problem.part is not None and problem.part.conditions is not None


def balanced_load(system: System, first: int) -> Tensor:
    """Return the nodal loads, with their sum spread evenly in each component that nothing holds.

    Raises:
        InputError: If that sum is more than the grid's error. `first` numbers the first sample.
    """
    problem, load = system.problem, system.external_load()
    net, sizes = total(load), total(load.abs())
    spreads = system.physics.shift_invariant
    unbalanced = problem.unanchored & (net.abs() > (LEAST if spreads else _ROUNDING) * sizes)
    if spreads and unbalanced.any():
        unbalanced = unbalanced & (net.abs() > total(Slack.of(system).forces))
    if unbalanced.any():
        sample, component = unbalanced.nonzero()[0, :2].tolist()
        excess, size = (float(v.expand_as(unbalanced)[sample, component]) for v in (net, sizes))
        if has_conditions(problem):
            is_solid = system.law.kinematics is not None
            what = f"a force of {excess:.3g} along {AXES[component]}" if is_solid else None
            raise InputError(
                f"Sample {first + sample} admits no solution: nothing holds the part, and its "
                f"loads do not balance. They leave {what or f'a flow of {excess:.3g} inwards'}, "
                f"out of {size:.3g} in all, which is more than the grid's error. Correct them, or "
                f"add a Fixed{'' if is_solid else ' or a Film'}."
            )
        raise InputError(
            f"Sample {first + sample} admits no solution: the whole domain is free to shift "
            f"(component {component}), as it has no Dirichlet node. So source and boundary flux "
            f"must balance, and they integrate to {excess:.3g}. Subtract the imbalance from the "
            "source (case.balance=true in the built-in cases), or make an edge Dirichlet."
        )
    return system._balanced(load)


def inertia_relief(
    system: System, motions: FreeMotions, load: np.ndarray, first: int, *, allowed: bool
) -> np.ndarray:
    """Return the body force that balances `load` against every free motion of one sample.

    It is the inertia of the accelerations that the load would cause.

    Raises:
        InputError: If a body's imbalance is more than the grid's error, or if none is `allowed`.
    """
    problem = system.problem
    volumes = nodal_volumes(problem)[0, 0].numpy()
    acceleration, spins = motions.acceleration(load, volumes)
    bodies = motions.bodies.ravel()
    work = np.bincount(bodies, (volumes * acceleration**2).sum(0).ravel())
    is_driven = work > _ROUNDING**2 * work.max()
    if allowed:
        slack = Slack.of(system)
        most = (slack.forces[0].numpy() * np.abs(acceleration)).sum(0)
        most += slack.moments[0, 0].numpy() * np.linalg.norm(spins, axis=0)
        is_driven &= work > np.bincount(bodies, most.ravel())
    if is_driven.any():
        is_body = motions.bodies == np.argmax(work * is_driven)
        cell, how = motions.described(acceleration * is_body, spins * is_body)
        imbalance = _resultants(system, volumes * is_body, volumes * acceleration * is_body)
        holder = "a Fixed" if has_conditions(problem) else "Dirichlet nodes (boundary_type 1)"
        raise InputError(
            f"In sample {first}, the part of the domain that holds cell {cell} is free to shift or "
            f"turn, and carries a load that makes it {how}, so there is no solution. Its loads do "
            f"not balance, but leave {imbalance}. Correct them, hold it with {holder}, or mask it "
            "out."
        )
    return -volumes * acceleration


def _resultants(system: System, volumes: np.ndarray, forces: np.ndarray) -> str:
    """Describe the sum of nodal forces, and their moment about the centroid of `volumes`."""
    problem, nodes = system.problem, np.nonzero(volumes)
    forces = forces[:, volumes != 0]

    def rounded(values: np.ndarray, scale: float) -> str:
        text = ", ".join(f"{v:.3g}" for v in np.where(np.abs(values) > 1e-6 * scale, values, 0))
        return f"({text})" if len(values) > 1 else text

    net = rounded(forces.sum(1), size := np.abs(forces).sum())
    if system.law.kinematics is None:
        return f"a flow of {net} inwards"
    points = np.transpose(nodes) * problem.grid.spacing
    centroid = np.average(points, 0, volumes[nodes])
    second = forces @ (points - centroid)
    pairs = [(1, 0)] if len(forces) == 2 else [(2, 1), (0, 2), (1, 0)]
    moment = np.array([second[a, b] - second[b, a] for a, b in pairs])
    about = place(centroid + (problem.part.origin if problem.part else 0))
    return (
        f"a force of {net} and a moment of {rounded(moment, size * np.ptp(points))} about {about}"
    )
