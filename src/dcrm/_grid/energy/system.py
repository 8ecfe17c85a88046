"""A physics on a batch of problems: its discrete energy and what follows from it."""

from collections.abc import Callable, Collection
from functools import cached_property, partial, reduce
from typing import Any, ClassVar, Self, cast

import torch
from torch import Tensor

from dcrm._compiler.definition import density_of, in_space
from dcrm._compiler.laws import Law, law_of
from dcrm._compiler.measures import stress_and_strain, with_von_mises
from dcrm._grid import elements
from dcrm._grid.boundary import transfinite
from dcrm._grid.energy import enhanced
from dcrm._grid.energy.compiled import CompiledEnergy
from dcrm._grid.problem import GROUND, LOAD, SHARES, Problem, first_value, per_sample, total
from dcrm._grid.stencil import Stencil
from dcrm._grid.surface import Surface
from dcrm._support.errors import InputError
from dcrm.physics._base import Physics, output_names
from dcrm.physics._elasticity import is_enhanced

#: Ties each node to a value at rest: the stiffness or conductance, and that value.
Spring = tuple[Tensor, Tensor]
#: The results that an output of a physics' own may not replace.
RESERVED = ["solution", "trajectory", "energy", "reaction", "converged", "iterations"]
RESERVED += ["error_bound", "error_estimate", "relative_residual"]


class System:
    """Everything here is derived from the density by autograd.

    `closed_forms` chooses a subclass that overrides parts of it, for a density that has one.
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
    def operator_fields(self) -> list[str]:
        """Those on which a quadratic law's Hessian depends."""
        names = {
            *self.law.stiffness_fields,
            "film_coefficient",
            "boundary_type",
            "mask",
            SHARES,
            GROUND,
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
        values = elements.values_at_points(u, self.grid, self.physics.quadrature)
        grad = self._gradient_at_points(u if strained is None else strained)
        density = density_of(self.physics, values, grad, self._fields)
        return per_sample((density * self._weights).sum(0)) + self.nodal_energy(u)

    def nodal_energy(self, u: Tensor) -> Tensor:
        """What the density leaves out."""
        return spring_energy(u, self.film) - per_sample(self.nodal_load * u)

    def gradient(self, u: Tensor) -> Tensor:
        """The derivative of the energy with respect to every nodal value."""
        return derivative(self.energy, u)

    def hessian(self, u: Tensor) -> Stencil:
        """The second derivative of the energy. No gradient flows back through it."""
        return self._assembled(u, partial(density_of, self.physics, fields=self._fields))

    def convex_hessian(self, u: Tensor) -> Stencil:
        """What multigrid is given: the physics' convex tangent if it has one, or the Hessian."""
        if (tangent := self.convex_tangent) is None:
            return self.hessian(u)
        grad = self._gradient_at_points(u.detach())
        return self._assembled(
            u, lambda _, change: tangent(self.physics, grad, change, self._fields)
        )

    def _assembled(self, u: Tensor, density: Callable[[Tensor, Tensor], Tensor]) -> Stencil:
        values, grad = self._at_points(u.detach())
        with torch.enable_grad():
            point = torch.cat([values.unsqueeze(1), grad], 1).requires_grad_()
            energy = (density(point[:, 0], point[:, 1:]) * self._weights).sum()
            (first,) = torch.autograd.grad(energy, point, create_graph=True)
            rows = [
                torch.autograd.grad(row.sum(), point, retain_graph=True, materialize_grads=True)[0]
                for row in first.flatten(0, 1)
            ]
        second = torch.stack(rows).unflatten(0, point.shape[:2])
        shapes = u.new_tensor(elements.basis(self.physics.quadrature, self.grid.spacing))
        if is_enhanced(self.physics):
            cells = enhanced.matrices(second, shapes, self._with_modes)
        else:
            pairs = torch.einsum("kqa,lqb->klqab", shapes, shapes)
            cells = torch.einsum("klqab,ckdlqn...->abncd...", pairs, second)
        stencil = elements.assemble(cells, self.grid)
        return stencil.plus_diagonal(self.film[0][0].detach()) if self.film else stencil

    def work(self, u: Tensor, v: Tensor) -> Tensor:
        """v . gradient(u) for each sample, differentiable in u and in every field."""
        point = u if u.requires_grad else u.detach().requires_grad_()
        return per_sample(v * derivative(self.energy, point))

    def residual(self, u: Tensor) -> Tensor:
        """The strong form's residual at the unknown nodes, and zero at the others."""
        areas = torch.where(self.problem.active, self.problem.areas, 1.0)
        return self.gradient(u) * (self.problem.unknown / areas)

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
            outputs["reaction"] = forces * self.problem.dirichlet + spring_force(u, self.film)
        return outputs

    def measures(self, u: Tensor) -> dict[str, Tensor]:
        """A solid's stress and strain, or any other law's flux, as `Law.outputs` has them."""
        if self.law.kinematics:
            both = self.at_centres(u)[:2]
            nodal = (self._onto_nodes(torch.stack(terms)).movedim(1, 0) for terms in both)
            return {name: v.movedim(0, 1) for name, v in with_von_mises(*nodal).items()}
        nominal = self._nominal(u, centred=self.law.quadrature == "gauss")[0]
        corners = torch.arange(nominal.shape[2])
        if len(corners) > 1:  # a flux is the mean over its edge
            other_ends = [corners ^ 1 << k for k in reversed(range(self.grid.dim))]
            far = [nominal[:, k, ends] for k, ends in enumerate(other_ends)]
            nominal = (nominal + torch.stack(far, 1)) / 2
        return {"flux": self._onto_nodes(-nominal.flatten(0, 1))}

    def at_centres(self, u: Tensor) -> tuple[list[Tensor], list[Tensor], Callable[[], Tensor]]:
        """A solid's stress and strain, as by `stress_and_strain`; and what gives its density."""
        (nominal, values, grad, fields), law = self._nominal(u, centred=True), self.law
        across = torch.zeros_like(values[0])
        if law.is_plane_strain:
            whole = partial(in_space, self.physics, values, grad, fields=fields)
            across = derivative(whole, across, torch.is_grad_enabled() and u.requires_grad)
        both = stress_and_strain(nominal, grad, law.kinematics or "small strain", across)
        return *both, partial(density_of, self.physics, values, grad, fields)

    def _nominal(
        self, u: Tensor, *, centred: bool
    ) -> tuple[Tensor, Tensor, Tensor, dict[str, Tensor]]:
        """At the points or the cells' centres: the density's derivative by the gradient, and the
        density's arguments."""
        (values, grad), fields = self._at_points(u), self._fields
        if centred:
            values, grad = values.mean(1, keepdim=True), grad.mean(2, keepdim=True)
            fields = {name: field.mean(1, keepdim=True) for name, field in fields.items()}
        values, grad = (self._for_each_sample(v) for v in (values, grad))
        nominal = derivative(lambda g: density_of(self.physics, values, g, fields), grad)
        return nominal, values, grad, fields

    def _for_each_sample(self, values: Tensor) -> Tensor:
        return values.expand(
            torch.broadcast_shapes(values.shape, (len(self.problem), *self.grid.cells))
        )

    def _onto_nodes(self, values: Tensor) -> Tensor:
        """From (components, 1 or corners, N, *cells) to the mean of the cells round each node."""
        problem, sites = self.problem, values.movedim(0, 2)
        if len(sites) == 1:
            return problem.onto_nodes(sites[0])
        return self.grid.gather((sites * problem.fractions).unbind()) / problem.cover

    def totals(self, u: Tensor) -> dict[str, Tensor]:
        """Further outputs that are one number a sample."""
        return {}

    def further_outputs(self, u: Tensor) -> dict[str, Tensor]:
        """The `totals`, and the physics' own. Those get u and the nodal fields at the node itself,
        and the gradient where the stress or flux does."""
        outputs, problem, grid = self.totals(u), self.problem, self.grid
        if not (names := output_names(cast(type, type(self.physics)))):
            return outputs
        values, grad = elements.values_at_points(u, grid, "corners"), self._gradient_at_points(u)
        if self.physics.quadrature == "gauss":
            grad = grad.mean(2, keepdim=True).expand_as(grad)
        fields = self._fields_at("corners")
        for name in names:
            found = getattr(self.physics, name)(self._for_each_sample(values), grad, fields)
            shape, points = tuple(getattr(found, "shape", ())), (2**grid.dim, *grid.cells)
            if (
                name in RESERVED
                or (*shape[-2 - grid.dim : -1 - grid.dim], *shape[-grid.dim :]) != points
            ):
                raise InputError(
                    f"The output {type(self.physics).__name__}.{name} must return a tensor whose "
                    f"shape ends as u[0]'s does, and have none of the names {', '.join(RESERVED)}."
                )
            found = self._for_each_sample(found.to(u.dtype).reshape(-1, *shape[-2 - grid.dim :]))
            outputs[name] = self._onto_nodes(found.where(problem.mask[:, 0], 0.0))
        return outputs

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
        return torch.where(problem.unknown, guess, problem.prescribed)

    def constrain(self, u: Tensor) -> Tensor:
        """Impose the boundary values, and a zero mean where nothing else fixes the level."""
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
        """The convective boundary, or the conditions' springs, if there are any."""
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

    def _at_points(self, u: Tensor) -> tuple[Tensor, Tensor]:
        values = elements.values_at_points(u, self.grid, self.physics.quadrature)
        return values, self._gradient_at_points(u)

    def _gradient_at_points(self, u: Tensor) -> Tensor:
        """Zero in masked cells, which u may well turn inside out."""
        grad = elements.gradient_at_points(u, self.grid, self.physics.quadrature)
        grad = self._with_modes(grad) if is_enhanced(self.physics) else grad
        if (mean := self.problem.mean_gradient) is not None:
            grad = grad + grad.new_tensor(mean)[(..., *[None] * (2 + self.grid.dim))]
        return grad * self.problem.cells[:, 0] if "mask" in self.problem.fields else grad

    def _with_modes(self, grad: Tensor) -> Tensor:
        fields, shares = self.problem.fields, self.problem.fields.get(SHARES)
        by_component = {k: fields[k].movedim(1, 0) for k in fields.keys() & {"poisson_ratio"}}
        lam, mu = self.physics._lame(by_component, self.grid.dim)  # type: ignore[attr-defined]
        return enhanced.with_modes(grad, lam / (lam + 2 * mu), shares)

    @cached_property
    def _fields(self) -> dict[str, Tensor]:
        return self._fields_at(self.physics.quadrature)

    def _fields_at(self, rule: str) -> dict[str, Tensor]:
        problem = self.problem
        return {
            name: elements.constant_at_points(values, self.grid)
            if name in problem.by_cell
            else elements.values_at_points(values, self.grid, rule)
            for name, values in problem.fields.items()
            if name in self.physics._pointwise_fields(self.grid.dim)
        }

    @cached_property
    def _weights(self) -> Tensor:
        whole, shares = (
            self.problem.cells[:, 0] * self.grid.corner_volume,
            self.problem.fields.get(SHARES),
        )
        return whole if shares is None else whole * shares.movedim(1, 0)


def spring_energy(u: Tensor, springs: list[Spring]) -> Tensor | float:
    return sum(per_sample(stiffness * (u - rest) ** 2) / 2 for stiffness, rest in springs)


def spring_force(u: Tensor, springs: list[Spring]) -> Tensor | float:
    return sum(stiffness * (rest - u) for stiffness, rest in springs)


def derivative(energy: Callable[[Tensor], Tensor], u: Tensor, tied: bool = False) -> Tensor:
    """It is differentiable if u needs that, or if it is to be `tied` to all else."""
    differentiable = u.requires_grad and torch.is_grad_enabled()
    with torch.enable_grad():
        point = u if differentiable else u.detach().requires_grad_()
        return torch.autograd.grad(
            energy(point).sum(), point, create_graph=differentiable or tied, materialize_grads=True
        )[0]
