"""One sample's nonlinear energy on NumPy arrays, as the iterations on a CPU need it."""

import math

import numpy as np
import torch

from dcrm._core.stencil import Stencil
from dcrm._solvers.operators import Operator, StencilOperator
from dcrm.physics._system import System


class Landscape:
    """For any physics, through torch. Vectors are contiguous arrays of (components, *grid)."""

    def __init__(self, system: System) -> None:
        self.system = system
        self.free = np.ascontiguousarray(system.problem.unknown[0].numpy())

    def evaluate(self, u: np.ndarray, residual: np.ndarray) -> float:
        """The energy, or infinity outside its domain. Writes minus its gradient on the unknowns."""
        point = torch.from_numpy(u)[None]
        if not math.isfinite(energy := float(self.system.energy(point))):
            return math.inf
        np.multiply(-self.system.gradient(point)[0].numpy(), self.free, out=residual)
        return energy

    def tangent(self, u: np.ndarray) -> Operator:
        """It applies the Hessian, and hands a preconditioner the convex one."""
        return _Tangent(self, torch.from_numpy(u)[None])

    def derived(self, u: np.ndarray) -> dict[str, np.ndarray]:
        outputs = self.system.physics._derived(torch.from_numpy(u)[None], self.system.problem)
        return {name: values[0].numpy() for name, values in outputs.items()}


class _Tangent(StencilOperator):
    def __init__(self, landscape: Landscape, u: torch.Tensor) -> None:
        system = landscape.system
        super().__init__(system.hessian(u), landscape.free, system.grid.spacing)
        self._convex = system.convex_hessian(u) if system.convexified else self._stencil

    def in_torch(self) -> Stencil:
        return self._convex.restricted_to(torch.from_numpy(self.free)[None])
