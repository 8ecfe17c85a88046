"""A physics on a batch of problems: its discrete energy and what follows from it."""

from collections.abc import Callable, Collection
from functools import cached_property, partial, reduce
from typing import Any, ClassVar, Self

import torch
from torch import Tensor

from dcrm._compiler.definition import Arguments, density_of, term_of
from dcrm._compiler.laws import Law, law_of
from dcrm._grid import elements
from dcrm._grid.boundary import transfinite
from dcrm._grid.energy import centres, enhanced, measures
from dcrm._grid.energy.autograd import derivative
from dcrm._grid.energy.compiled import CompiledEnergy
from dcrm._grid.problem import (
    CONTACT,
    GROUND,
    LOAD,
    SHARES,
    SHIFTS,
    TIES,
    Problem,
    first_value,
    per_sample,
    total,
)
from dcrm._grid.stencil import Stencil
from dcrm._grid.surface import Surface
from dcrm._grid.ties import Ties
from dcrm.physics._base import Physics, history_of, marked
from dcrm.physics._elasticity import is_enhanced

#: Ties each node to a value at rest: the stiffness or conductance, and that value.
Spring = tuple[Tensor, Tensor]


class System:
    """Everything here is derived from the density by autograd.

    `closed_forms` chooses a subclass that overrides parts of it, for a density that has one.
    Fields and forces are in nodal form (see `dcrm._grid.ties`), unless a method says otherwise.
    """

    #: Whether the energy is so mildly convex that a network's steps need no line search.
    convex: ClassVar[bool] = False
    #: From (physics, grad, change of grad, fields), a convex quadratic in the change that multigrid
    #: is given in place of the second derivative.
    convex_tangent: ClassVar[Any] = None
    #: Where it is set, the density's integral is left to the compiled loops.
    _compiled: CompiledEnergy | None = None

    def __init__(self, physics: Physics, problem: Problem) -> None:
        self.physics = physics
        self.problem = problem
        self.grid = problem.grid

    @cached_property
    def law(self) -> Law:
        return law_of(self.physics, self.grid.dim, frozenset(self.problem.fields))

    @property
    def ties(self) -> Ties:
        return self.problem.ties

    @property
    def operator_fields(self) -> list[str]:
        """Those on which a quadratic law's Hessian depends."""
        names = {
            *self.law.stiffness_fields,
            "film_coefficient",
            "boundary_type",
            "mask",
            SHARES,
            SHIFTS,
            GROUND,
            CONTACT,
            *TIES,
        }
        return sorted(names & self.problem.fields.keys())

    def compile(self) -> Self:
        """For training on a CPU, where no field needs a gradient."""
        if self.problem.boundary.is_cpu:
            self._compiled = CompiledEnergy(self.law, self.problem)
        return self

    def quick_energy(self, u: Tensor) -> Tensor:
        """By the compiled loops if it has them, even where there is a closed form."""
        return System.energy(self, u) if self._compiled else self.energy(u)

    def energy(self, u: Tensor) -> Tensor:
        """The energy of each sample, (N,).

        With no Dirichlet node it is taken at zero mean, which spreads the quadrature's small
        imbalance of the loads evenly.
        """
        return self._integral(self._levelled(u))

    def _integral(self, u: Tensor, strained: Tensor | None = None) -> Tensor:
        if strained is None and self._compiled and self._compiled.serves(u):
            return self._compiled(u) + self.nodal_energy(u)
        values = elements.values_at_points(u, self.grid, self.physics.quadrature, self._shifts)
        given = values, self.gradient_at_points(u if strained is None else strained), self._fields
        density = density_of(self.physics, *given, self.centre(given))
        return per_sample((density * self._weights).sum(0)) + self.nodal_energy(u)

    def nodal_energy(self, u: Tensor) -> Tensor:
        """What the density leaves out."""
        on_surface = self.ties.to_surface(u) if self.film else u
        return spring_energy(on_surface, self.film) - per_sample(self.nodal_load * u)

    def gradient(self, u: Tensor) -> Tensor:
        """The derivative of the energy with respect to every nodal value."""
        return derivative(self.energy, u)

    def hessian(self, u: Tensor) -> Stencil:
        """The second derivative of the energy. No gradient flows back through it."""
        given, physics = self.arguments(u.detach()), self.physics
        matrices = self._matrices(partial(term_of, physics, name="density"), given)
        for name in marked(physics, "reduced"):
            second = self._second(partial(term_of, physics, name=name), self.centre(given) or given)
            matrices = matrices + centres.matrices(second, self._shapes, self._shares)
        return self._assembled(matrices)

    def convex_hessian(self, u: Tensor) -> Stencil:
        """What multigrid is given: the physics' convex tangent if it has one, or the Hessian."""
        if (tangent := self.convex_tangent) is None:
            return self.hessian(u)
        given = self.arguments(u.detach())
        return self._assembled(
            self._matrices(lambda _, *changed: tangent(self.physics, given[1], *changed), given)
        )

    def with_tie_springs(self, hessian: Stencil) -> Stencil:
        """Return a Hessian plus the springs with which multigrid imitates the ties."""
        if not (ties := self.ties):
            return hessian
        diagonal = hessian.weights[hessian.centre].diagonal(0, 1, 2).movedim(-1, 1)
        return hessian.plus_diagonal(ties.springs(diagonal))

    def _second(self, density: Callable[..., Tensor], given: Arguments) -> Tensor:
        """[component, slot, component, slot, point, N, *cells], times the points' weights."""
        values, grad, fields = given
        with torch.enable_grad():
            point = torch.cat([values.unsqueeze(1), grad], 1).requires_grad_()
            energy = (density(point[:, 0], point[:, 1:], fields) * self._weights).sum()
            (first,) = torch.autograd.grad(energy, point, create_graph=True)
            rows = [
                torch.autograd.grad(row.sum(), point, retain_graph=True, materialize_grads=True)[0]
                for row in first.flatten(0, 1)
            ]
        return torch.stack(rows).unflatten(0, point.shape[:2])

    def _matrices(self, density: Callable[..., Tensor], given: Arguments) -> Tensor:
        second, shapes = self._second(density, given), self._shapes.to(given[0])
        if is_enhanced(self.physics):
            return enhanced.matrices(second, shapes, self._with_modes)
        if self._shifts is not None:
            stresses = torch.einsum("lqb...,ckdlq...->bckdq...", shapes, second)
            return torch.einsum("kqa...,bckdq...->abcd...", shapes, stresses).movedim(4, 2)
        pairs = torch.einsum("kqa,lqb->klqab", shapes, shapes)
        return torch.einsum("klqab,ckdlqn...->abncd...", pairs, second)

    @property
    def _shapes(self) -> Tensor:
        if self._shifts is not None:
            return elements.cell_basis(self.grid, self._shifts.to(self.problem.boundary.dtype))
        return elements.basis_like(self.problem.boundary, self.physics.quadrature, self.grid)

    def _assembled(self, matrices: Tensor) -> Stencil:
        stencil = elements.assemble(matrices, self.grid)
        return stencil.plus_diagonal(self.film[0][0].detach()) if self.film else stencil

    def work(self, u: Tensor, v: Tensor) -> Tensor:
        """Return v . gradient(u) for each sample, differentiable in u, v and every field."""
        point = u if u.requires_grad else u.detach().requires_grad_()
        return per_sample(v * derivative(self.energy, point))

    def residual(self, u: Tensor) -> Tensor:
        """The strong form's residual at the unknown nodes, and zero at the others."""
        areas = torch.where(self.problem.active, self.problem.areas, 1.0)
        return self.ties.forces_to_surface(self.gradient(u)) * (self.problem.unknown / areas)

    def derived(self, u: Tensor, wanted: Collection[str] | None = None) -> dict[str, Tensor]:
        """The physics' further outputs, and what enters at each fixed or convective node.

        Those that are not `wanted` may be left out.
        """
        names, outputs = {*(wanted or ())}, dict[str, Tensor]()
        if wanted is None or names - {"reaction"}:
            outputs = self.measures(u) | self.further_outputs(u)
        if wanted is None or "reaction" in names:
            # A closed form of the gradient need not be differentiable in the fields.
            forces = derivative(self.energy, u) if u.requires_grad else self.gradient(u)
            ties = self.ties
            held = ties.forces_to_nodes(ties.forces_to_surface(forces) * self.problem.dirichlet)
            outputs["reaction"] = held + spring_force(ties.to_surface(u), self.film)
        return outputs

    def measures(self, u: Tensor) -> dict[str, Tensor]:
        return measures.at_nodes(self, u)

    def totals(self, u: Tensor) -> dict[str, Tensor]:
        """Further outputs that are one number a sample."""
        return {}

    def further_outputs(self, u: Tensor) -> dict[str, Tensor]:
        return self.totals(u) | measures.own_outputs(self, u)

    def applied_load(self) -> Tensor:
        """The force on every node where u is zero."""
        return -derivative(self._integral, torch.zeros_like(self.first_guess()))

    def external_load(self) -> Tensor:
        """The same without any stress at rest, whose forces cancel only to rounding."""
        zero = torch.zeros_like(self.first_guess())
        return -derivative(partial(self._integral, strained=zero), zero)

    def first_guess(self) -> Tensor:
        """A field that meets the boundary values, made without solving anything."""
        problem = self.problem
        if self.physics.state is not None:
            guess = problem.at_nodes(self.physics.state)
        else:
            guess = transfinite(problem.prescribed, problem.dirichlet, self.grid)
        # One guess a sample, whichever field varies, in a form that ONNX keeps general.
        corners = [first_value(values).to(guess.dtype) for values in problem.fields.values()]
        guess = guess + sum(map(torch.zeros_like, corners))
        guess = torch.where(problem.unknown, guess, problem.prescribed)
        if (ties := self.ties) and self.physics.state is None:
            guess = torch.where(problem.unknown, ties.levelled(guess), guess)
        return ties.to_nodes(guess)

    def constrain(self, u: Tensor) -> Tensor:
        """Impose the boundary values, and a zero mean where nothing else fixes the level."""
        return self.ties.to_nodes(self.in_surface_form(u))

    def in_surface_form(self, u: Tensor) -> Tensor:
        """Return `constrain(u)` in surface form, as the solvers take it. u may have either form."""
        return torch.where(self.problem.unknown, self._levelled(u), self.problem.prescribed)

    def _levelled(self, u: Tensor) -> Tensor:
        return u - self.problem.unanchored * self.problem.mean(u) if self.floats else u

    @property
    def floats(self) -> bool:
        """Whether some component's level may be free."""
        free = self.physics.shift_invariant or self.problem.mean_gradient is not None
        return free and not self.problem.anchored

    def _balanced(self, load: Tensor) -> Tensor:
        """With no Dirichlet node, the quadrature's small imbalance is spread evenly."""
        if not self.floats:
            return load
        problem = self.problem
        return load - problem.areas * (problem.unanchored * total(load) / total(problem.areas))

    @property
    def point_load(self) -> Tensor | None:
        is_input = "point_load" in self.physics.inputs
        return None if is_input else self.problem.fields.get("point_load")

    @cached_property
    def nodal_load(self) -> Tensor:
        """The loads that the density leaves out: boundary fluxes and point loads."""
        load = self.problem.boundary.new_zeros(()) if self.point_load is None else self.point_load
        load = load + self.problem.fields[LOAD] if LOAD in self.problem.fields else load
        if not self.problem.has_flux:
            return load
        return load + self.surface.flux_load(lumped=self.physics.quadrature == "corners")

    @cached_property
    def surface(self) -> Surface:
        return Surface(self.problem)

    @cached_property
    def film(self) -> list[Spring]:
        """The convective boundary, or the conditions' films, if there are any."""
        if GROUND in self.problem.fields:
            return [(self.problem.fields[GROUND], self.problem.boundary)]
        return [] if self.problem.film is None else [self.surface.film(self.problem.film)]

    @cached_property
    def springs(self) -> list[Spring]:
        """All that ties nodes to a value at rest outside the density's integral."""
        return self.film

    @cached_property
    def ground(self) -> Tensor | None:
        """What the springs add to the Hessian's diagonal."""
        return reduce(torch.add, [k for k, _ in self.springs]) if self.springs else None

    def following(self, problem: Problem, level: Tensor | float = 0.0) -> Self:
        """For a problem that differs only in its state, or by a `level` taken off."""
        system = type(self)(self.physics, problem)
        system.nodal_load, system.law = self.nodal_load, self.law
        system.film = [(conductance, ambient - level) for conductance, ambient in self.film]
        return system

    @property
    def spacing(self) -> tuple[float, ...]:
        """The one by which multigrid chooses the axes to halve."""
        return self.grid.spacing

    def arguments(self, u: Tensor) -> Arguments:
        """The density's, at the points."""
        values = elements.values_at_points(u, self.grid, self.physics.quadrature, self._shifts)
        return values, self.gradient_at_points(u), self._fields

    def centre(self, given: Arguments) -> Arguments | None:
        """What the reduced terms take at each point, if there are any."""
        if not marked(self.physics, "reduced"):
            return None

        def mean(values: Tensor) -> Tensor:
            return torch.broadcast_tensors(self.cell_mean(values), values)[0]

        return mean(given[0]), mean(given[1]), {name: mean(v) for name, v in given[2].items()}

    def cell_mean(self, values: Tensor) -> Tensor:
        return centres.cell_mean(values, self.grid.dim, self._shares)

    @property
    def _shares(self) -> Tensor | None:
        return self.problem.fields.get(SHARES)

    @property
    def _shifts(self) -> Tensor | None:
        return self.problem.fields.get(SHIFTS)

    def gradient_at_points(self, u: Tensor) -> Tensor:
        """Zero in masked cells, which u may well turn inside out."""
        grad = elements.gradient_at_points(u, self.grid, self.physics.quadrature, self._shifts)
        grad = self._with_modes(grad) if is_enhanced(self.physics) else grad
        if (mean := self.problem.mean_gradient) is not None:
            grad = grad + grad.new_tensor(mean)[(..., *[None] * (2 + self.grid.dim))]
        return grad * self.problem.cells[:, 0] if "mask" in self.problem.fields else grad

    def _with_modes(self, grad: Tensor) -> Tensor:
        fields = self.problem.fields
        by_component = {k: fields[k].movedim(1, 0) for k in fields.keys() & {"poisson_ratio"}}
        lam, mu = self.physics._lame(by_component, self.grid.dim)  # type: ignore[attr-defined]
        return enhanced.with_modes(grad, lam / (lam + 2 * mu), self._shares, self._shifts)

    @cached_property
    def _fields(self) -> dict[str, Tensor]:
        return self.fields_at(self.physics.quadrature)

    def fields_at(self, rule: str) -> dict[str, Tensor]:
        problem, grid = self.problem, self.grid
        shifts = None if self._shifts is None else elements.within_cells(self._shifts)

        def at_points(name: str, values: Tensor) -> Tensor:
            if name in history_of(self.physics):
                return (
                    values.to(problem.boundary.dtype).unflatten(1, (-1, 2**grid.dim)).movedim(0, 2)
                )
            if name in problem.by_cell:
                return elements.constant_at_points(values, grid)
            return elements.values_at_points(values, grid, rule, shifts)

        names = self.physics._pointwise_fields(grid.dim)
        return {name: at_points(name, v) for name, v in problem.fields.items() if name in names}

    @cached_property
    def _weights(self) -> Tensor:
        whole = self.problem.cells[:, 0] * self.grid.corner_volume
        return whole if self._shares is None else whole * self._shares.movedim(1, 0)


def spring_energy(u: Tensor, springs: list[Spring]) -> Tensor | float:
    return sum(per_sample(stiffness * (u - rest) ** 2) / 2 for stiffness, rest in springs)


def spring_force(u: Tensor, springs: list[Spring]) -> Tensor | float:
    return sum(stiffness * (rest - u) for stiffness, rest in springs)
