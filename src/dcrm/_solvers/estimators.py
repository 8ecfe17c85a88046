"""From a residual to a number no smaller than the energy norm of the error that causes it.

docs/error-bound.md derives each.
"""

import torch
from torch import Tensor

from dcrm._core.links import Links
from dcrm._solvers.inverses import InverseCache
from dcrm.physics._linear import LinearSystem, discretise_linear

# Covers rounding in the sums, where the bound would otherwise equal the error exactly.
_SAFETY = 1 + 1e-8


class UnitMaterial:
    """Balances the residual with a coefficient of 1, and takes that flux's real energy."""

    def __init__(self, system: LinearSystem, inverses: InverseCache) -> None:
        problem, a = system.problem, system.problem.fields["coefficient"]
        unit = problem.with_fields(coefficient=torch.ones_like(a[:1]))
        self._dual = discretise_linear(system.physics, problem.with_fields(coefficient=1 / a))
        self._inverse = inverses(discretise_linear(system.physics, unit))

    def __call__(self, residual: Tensor) -> Tensor:
        #: The unit material's answer to the last residual, which also preconditions it.
        self.response = self._inverse(residual)
        return self._dual.norm_squared(self.response).clamp(min=0).sqrt() * _SAFETY


class SpanningTree:
    """Sends the residual to the ground along a tree of one network's links. Nothing is solved."""

    def __init__(self, links: Links) -> None:
        from dcrm._kernels.tree import Tree

        self._tree = Tree(*(g.numpy() for g in (links.ground, *links.conductances)))

    def __call__(self, residual: Tensor) -> Tensor:
        energies = [self._tree.energy(sample.numpy()) for sample in residual]
        return residual.new_tensor(energies).sqrt() * _SAFETY
