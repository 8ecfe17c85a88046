"""Shortening a network's steps, so that none raises the energy."""

import torch
from torch import Tensor

from dcrm._grid import elements
from dcrm._grid.energy.closed_forms import discretise
from dcrm._grid.energy.system import System
from dcrm._grid.problem import per_sample
from dcrm._grid.stencil import Stencil
from dcrm._support.line_search import gains_enough, step_length

# A step that is cut to less than this raises the damping to at least so much.
_SEVERE, _FIRST_DAMPING = 0.5, 0.2


def next_damping(damping: float, length: float) -> float:
    return max(3 * damping, _FIRST_DAMPING) if length < _SEVERE else damping / 4


def damped(system: System, u: Tensor, damping: list[float]) -> Stencil:
    """The convex Hessian. A law that has none gets a share of its mean stiffness added everywhere.

    Where a Hessian nearly vanishes, a few nodes would otherwise overshoot and hold back all.
    """
    hessian = system.convex_hessian(u)
    if system.convex_tangent or not any(damping):
        return hessian
    unit = elements.laplacian(system.problem, hessian.components).weights
    mine, theirs = (per_sample(w[hessian.centre].abs()) for w in (hessian.weights, unit))
    shares = (u.new_tensor(damping) * mine / theirs).reshape(-1, *[1] * u.ndim)
    return Stencil(hessian.weights + shares * unit, hessian.periodic)


class LineSearch:
    """Shortens each sample's steps until they lower its energy enough.

    Energies are compared in float64, where the device has it, and no gradient passes through them.
    A step that all samples can take whole costs one read from the device.
    """

    @torch.no_grad()
    def __init__(self, system: System, u: Tensor) -> None:
        self._dtype = u.dtype if u.is_mps else torch.float64
        self._system = discretise(system.physics, system.problem.to(u.device, self._dtype))
        self._energies = self._energy(self._system, u).tolist()
        self.damping = [0.0] * len(u)

    def _energy(self, system: System, u: Tensor) -> Tensor:
        return system.energy(u.to(self._dtype))

    def __call__(self, u: Tensor, update: Tensor, residual: Tensor) -> Tensor:
        """Return as much of the update as may be taken. The caller must add all of that to u."""
        update, lengths = update.nan_to_num(0.0, 0.0, 0.0), [1.0] * len(u)
        with torch.no_grad():
            slopes = per_sample(residual.to(self._dtype) * update)
            falls, reached = torch.stack([slopes, self._energy(self._system, u + update)]).tolist()
            for k, (energy, fall) in enumerate(zip(self._energies, falls, strict=True)):
                if not gains_enough(reached[k], energy, fall):
                    lengths[k], reached[k] = self._search(k, u[k : k + 1], update[k : k + 1], fall)
        self._energies = reached
        self.damping = list(map(next_damping, self.damping, lengths))
        if all(length == 1 for length in lengths):
            return update
        return update * u.new_tensor(lengths).reshape(-1, *[1] * (u.ndim - 1))

    def _search(self, index: int, u: Tensor, update: Tensor, fall: float) -> tuple[float, float]:
        system = discretise(self._system.physics, self._system.problem[index : index + 1])
        tried = {0.0: self._energies[index]}

        def energy_at(length: float) -> float:
            tried[length] = self._energy(system, u + length * update).item()
            return tried[length]

        length = step_length(energy_at, tried[0.0], fall)
        return length, tried[length]
