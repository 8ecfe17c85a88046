"""Energies of the form coefficient * (a quadratic in grad u) - source . u."""

from functools import cached_property

from torch import Tensor

from dcrm._grid.energy.system import System, spring_energy, spring_force
from dcrm._grid.problem import per_sample
from dcrm._grid.stencil import Stencil


class LinearSystem(System):
    """E(u) = u . A u / 2 - b . u, where A is linear in the coefficient and zero on constants.

    To that it adds the energy of any `springs`, and of any `prestress`.
    """

    convex = True

    def product(self, u: Tensor, v: Tensor) -> Tensor:
        """v . A u for each sample, differentiable in the fields too."""
        raise NotImplementedError

    def _operator(self) -> Stencil:
        raise NotImplementedError

    def _source_load(self) -> Tensor:
        raise NotImplementedError

    @cached_property
    def prestress(self) -> tuple[Tensor, Tensor] | None:
        """The load and the energy of a stress that is there where u is zero."""
        return None

    @cached_property
    def operator(self) -> Stencil:
        """The Hessian."""
        return self._operator()

    @cached_property
    def source_load(self) -> Tensor:
        return self._source_load()

    @cached_property
    def load(self) -> Tensor:
        """b."""
        load = self._balanced(self.applied_load())
        return load + self.prestress[0] if self.prestress else load

    def forces(self, u: Tensor) -> Tensor:
        """b, and the pull of the springs."""
        return self.load + spring_force(u, self.springs) if self.springs else self.load

    def applied_load(self) -> Tensor:
        load = self.source_load
        return load + self.nodal_load if self.nodal_load.ndim else load

    def external_load(self) -> Tensor:
        return self.applied_load()

    def times(self, u: Tensor) -> Tensor:
        """A u."""
        return self.operator.times_differences(u)

    def norm_squared(self, u: Tensor) -> Tensor:
        """u . A u for each sample: the square of the energy norm."""
        return per_sample((u - self.problem.mean(u).detach()) * self.times(u))

    def energy(self, u: Tensor) -> Tensor:
        energy = self.norm_squared(u) / 2 - per_sample(self.load * u)
        energy = energy + spring_energy(u, self.springs) if self.springs else energy
        return energy + self.prestress[1] if self.prestress else energy

    def gradient(self, u: Tensor) -> Tensor:
        return self.times(u) - self.forces(u)

    def work(self, u: Tensor, v: Tensor) -> Tensor:
        return self.product(u, v) - per_sample(self.forces(u) * v)

    def hessian(self, u: Tensor) -> Stencil:
        return self.operator
