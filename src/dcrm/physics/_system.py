"""A physics on a batch of problems: its discrete energy and what follows from it."""

from functools import cached_property, singledispatch

import torch
from torch import Tensor

from dcrm._core import elements
from dcrm._core.boundary import flux_load, transfinite
from dcrm._core.errors import InputError
from dcrm._core.problem import Problem, per_sample
from dcrm._core.stencil import Stencil
from dcrm.physics._base import Physics


class System:
    """Everything here is derived from the density by autograd.

    The built-in physics override parts of it with closed forms, for speed alone.
    """

    def __init__(self, physics: Physics, problem: Problem) -> None:
        self.physics = physics
        self.problem = problem
        self.grid = problem.grid

    def energy(self, u: Tensor) -> Tensor:
        """The energy of each sample, (N,)."""
        density = self.density(*self._at_points(u), self._fields)
        return (density * self._weights).sum((0, 2, 3)) - per_sample(self.flux_load * u)

    def gradient(self, u: Tensor) -> Tensor:
        """The derivative of the energy with respect to every nodal value."""
        differentiable = u.requires_grad and torch.is_grad_enabled()
        with torch.enable_grad():
            point = u if differentiable else u.detach().requires_grad_()
            energy = self.energy(point).sum()
            return torch.autograd.grad(energy, point, create_graph=differentiable)[0]

    def hessian(self, u: Tensor) -> Stencil:
        """The second derivative of the energy. No gradient flows back through it."""
        values, grad = self._at_points(u.detach())
        with torch.enable_grad():
            point = torch.cat([values.unsqueeze(1), grad], 1).requires_grad_()
            energy = (self.density(point[:, 0], point[:, 1:], self._fields) * self._weights).sum()
            (first,) = torch.autograd.grad(energy, point, create_graph=True)
            rows = [
                torch.autograd.grad(row.sum(), point, retain_graph=True, materialize_grads=True)[0]
                for row in first.flatten(0, 1)
            ]
        second = torch.stack(rows).unflatten(0, point.shape[:2])
        shapes = u.new_tensor(elements.basis(self.physics.quadrature, self.grid.spacing))
        pairs = torch.einsum("kqa,lqb->klqab", shapes, shapes)
        return elements.assemble(torch.einsum("klqab,ckdlqnxy->abncdxy", pairs, second), self.grid)

    def residual(self, u: Tensor) -> Tensor:
        """The strong form's residual at the unknown nodes, and zero at the others."""
        areas = torch.where(self.problem.active, self.problem.areas, 1.0)
        return self.gradient(u) * (self.problem.unknown / areas)

    def applied_load(self) -> Tensor:
        """The force on every node where u is zero."""
        return -self.gradient(torch.zeros_like(self.first_guess()))

    def first_guess(self) -> Tensor:
        """A field that meets the boundary values, made without solving anything."""
        problem = self.problem
        if self.physics.state is not None:
            guess = problem.fields[self.physics.state]
        else:
            guess = transfinite(problem.prescribed, problem.dirichlet, self.grid)
        # One guess a sample, whichever field varies, in a form that ONNX keeps general.
        corners = [values[:, :1, :1, :1].to(guess.dtype) for values in problem.fields.values()]
        guess = guess + sum(map(torch.zeros_like, corners))
        return torch.where(problem.unknown, guess, problem.prescribed)

    def constrain(self, u: Tensor) -> Tensor:
        """Impose the boundary values, and a zero mean where nothing else fixes the level."""
        if self.physics.shift_invariant and not self.problem.anchored:
            u = u - self.problem.unanchored * self.problem.mean(u)
        return torch.where(self.problem.unknown, u, self.problem.prescribed)

    def density(self, u: Tensor, grad: Tensor, fields: dict[str, Tensor]) -> Tensor:
        density = self.physics.density(u, grad, fields)
        if density.shape not in (u.shape[1:], (1, *u.shape[1:])):
            raise InputError(
                f"{type(self.physics).__name__}.density returned shape {tuple(density.shape)}, not "
                f"that of u[0], {tuple(u.shape[1:])}. Sum over components and directions, as in "
                "(grad**2).sum((0, 1))."
            )
        return density.reshape(u.shape[1:])

    @cached_property
    def flux_load(self) -> Tensor:
        if not self.problem.has_flux:
            return self.problem.boundary.new_zeros(())
        lumped = self.physics.quadrature == "corners"
        return flux_load(self.problem, 0, lumped=lumped) + flux_load(self.problem, 1, lumped=lumped)

    def _at_points(self, u: Tensor) -> tuple[Tensor, Tensor]:
        rule = self.physics.quadrature
        return (
            elements.values_at_points(u, self.grid, rule),
            elements.gradient_at_points(u, self.grid, rule),
        )

    @cached_property
    def _fields(self) -> dict[str, Tensor]:
        rule = self.physics.quadrature
        return {
            name: elements.values_at_points(self.problem.fields[name], self.grid, rule)
            for name in self.physics.inputs
        }

    @cached_property
    def _weights(self) -> Tensor:
        hx, hy = self.grid.spacing
        return self.problem.cells[:, 0] * (hx * hy / 4)


@singledispatch
def discretise(physics: Physics, problem: Problem) -> System:
    """The system of a physics on a problem. Built-in physics register their closed forms."""
    return System(physics, problem)
