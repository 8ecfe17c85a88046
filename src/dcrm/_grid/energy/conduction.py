"""Conduction and heat in closed form: a network of links."""

from dataclasses import replace
from functools import cached_property, reduce
from typing import Any, Self

import torch
from torch import Tensor
from torch.nn import functional

from dcrm._grid.boundary import pad
from dcrm._grid.energy.linear import LinearSystem
from dcrm._grid.energy.system import Spring
from dcrm._grid.grid import Grid
from dcrm._grid.links import Links, apparent_spacing
from dcrm._grid.problem import per_sample
from dcrm._grid.stencil import Stencil
from dcrm._support.constants import cached_constant
from dcrm.physics import Heat
from dcrm.physics._base import BY_AXIS


def edge_conductances(grid: Grid, cells: list[Tensor]) -> list[Tensor]:
    """For each axis, the conductance of its grid edges, from the cells' conductivity along it."""
    return [
        grid.around(cells[axis], grid.others(axis)) * (2 * grid.corner_volume / h**2)
        for axis, h in enumerate(grid.spacing)
    ]


@cached_constant(maxsize=4)
def _unmasked_halves(grid: Grid, dtype: torch.dtype, device: torch.device) -> list[Tensor]:
    """The same for every training step."""
    return edge_conductances(
        grid, [torch.full((1, 1, *grid.cells), 0.5, dtype=dtype, device=device)] * grid.dim
    )


class Conduction(LinearSystem):
    @cached_property
    def conductances(self) -> list[Tensor]:
        """For each axis, the weight of the squared difference along each of its grid edges."""
        problem, a = self.problem, self.problem.fields["coefficient"]
        along = [problem.fields.get(name, a) for name in BY_AXIS[: self.grid.dim]]
        if "coefficient" in problem.by_cell:
            return edge_conductances(self.grid, [a * problem.cells for a in along])
        if "mask" in problem.fields or torch.jit.is_tracing():
            halves = edge_conductances(self.grid, [problem.cells / 2] * self.grid.dim)
        else:
            halves = _unmasked_halves(self.grid, a.dtype, a.device)
        return [torch.add(*self.grid.ends(along[k], k)) * half for k, half in enumerate(halves)]

    @cached_property
    def spacing(self) -> tuple[float, ...]:
        if not self.problem.fields.keys() & BY_AXIS[1:] or torch.jit.is_tracing():
            return self.grid.spacing
        return apparent_spacing([g.detach().mean(0) for g in self.conductances])

    @cached_property
    def _links(self) -> Links:
        ahead = tuple(self.grid.to_end(g, axis, 0) for axis, g in enumerate(self.conductances))
        return Links(ahead, torch.zeros_like(ahead[0][:1]), self.grid.periodic)

    @property
    def links(self) -> Links:
        """The Hessian."""
        ground = self.ground
        return self._links if ground is None else replace(self._links, ground=ground)

    def compile(self) -> Self:
        """Its few differences in torch are quicker still."""
        return self

    def times(self, u: Tensor) -> Tensor:
        return -self._links.subtract_from(self._links.ground, u)

    def norm_squared(self, u: Tensor) -> Tensor:
        terms = [
            per_sample(g * self.grid.steps(u, axis).square())
            for axis, g in enumerate(self.conductances)
        ]
        return reduce(torch.add, terms)

    def product(self, u: Tensor, v: Tensor) -> Tensor:
        terms = [
            per_sample(g * (self.grid.steps(u, axis) * self.grid.steps(v, axis)))
            for axis, g in enumerate(self.conductances)
        ]
        return reduce(torch.add, terms)

    def residual(self, u: Tensor) -> Tensor:
        """The paper's five-point filter over the ring of ghost nodes, where it applies."""
        problem = self.problem
        if not problem.uniform or problem.by_cell or self.springs or self.point_load is not None:
            return super().residual(u)
        a = problem.fields["coefficient"]
        laplacian = _Laplacian.apply(pad(u, problem, a), self.grid.spacing)
        return torch.addcmul(problem.fields["source"], a, laplacian) * -problem.unknown.to(u.dtype)

    def measures(self, u: Tensor) -> dict[str, Tensor]:
        problem, grid, flux = self.problem, self.grid, []
        for axis, g in enumerate(self.conductances):
            flow = g * grid.steps(u, axis)
            flux.append(grid.spread(flow, flow, axis) * (-grid.spacing[axis] / 2))
        return {"flux": torch.cat(flux, 1) / torch.where(problem.active, problem.areas, 1.0)}

    def _operator(self) -> Stencil:
        return self.links.stencil()

    def _source_load(self) -> Tensor:
        return self.problem.at_nodes("source") * self.problem.areas


class BackwardEuler(Conduction):
    """The heat capacity ties each node to its previous value, as a film does to the ambient one."""

    physics: Heat

    @cached_property
    def springs(self) -> list[Spring]:
        problem, previous = self.problem, self.problem.at_nodes("previous")
        capacity = problem.at_nodes("capacity")
        if problem.by_cell >= {"capacity", "previous"}:  # each node gets the heat of its cells
            heat = problem.onto_nodes(problem.fields["capacity"] * problem.fields["previous"])
            previous = heat / torch.where(problem.active, capacity, 1.0)
        return [*self.film, (capacity * (problem.areas / self.physics.time_step), previous)]


class _Laplacian(torch.autograd.Function):
    """Its transpose is the same filter, which costs half of what autograd makes of the slices."""

    @staticmethod
    def forward(ctx: Any, ring: Tensor, spacing: tuple[float, ...]) -> Tensor:
        ctx.spacing, dims = spacing, range(-len(spacing), 0)
        first, *others = (
            ring[(..., *[slice(None) if other == dim else slice(1, -1) for other in dims])].diff(
                2, dim
            )
            for dim in dims
        )
        first.div_(spacing[0] ** 2)
        for second, h in zip(others, spacing[1:], strict=True):
            first.add_(second, alpha=1 / h**2)
        return first

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> tuple[Tensor, None]:
        padded = functional.pad(grads[0], (2, 2) * len(ctx.spacing))
        return _Laplacian.apply(padded, ctx.spacing), None
