"""Diffusion: -div(a grad u) = f."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import torch
from pydantic.dataclasses import dataclass
from torch import Tensor
from torch.nn import functional

from dcrm._core.boundary import pad
from dcrm._core.options import STRICT
from dcrm._core.problem import per_sample
from dcrm._core.stencil import FIVE_POINTS, Stencil
from dcrm.physics._linear import LinearPhysics, LinearSystem
from dcrm.physics._system import discretise


@dataclass(frozen=True, config=STRICT)
class Poisson(LinearPhysics):
    """-div(a grad u) = f, with `coefficient` a and `source` f.

    Sampling each cell at its corners takes differences along grid edges, with a averaged
    arithmetically onto them. The minimiser is then the five-point scheme's solution.
    """

    quadrature = "corners"

    def density(self, u: Tensor, grad: Tensor, fields: Mapping[str, Tensor]) -> Tensor:
        return fields["coefficient"][0] / 2 * (grad**2).sum((0, 1)) - fields["source"][0] * u[0]


@discretise.register(Poisson)
class FivePoint(LinearSystem):
    @cached_property
    def conductances(self) -> list[Tensor]:
        """For each axis, the weight of the squared difference along each of its grid edges."""
        grid, cells = self.grid, self.problem.cells
        conductances = []
        for axis in (0, 1):
            low, high = grid.ends(self.problem.fields["coefficient"], axis)
            aspect = grid.spacing[1 - axis] / grid.spacing[axis]
            conductances.append((low + high) * (grid.spread(cells, cells, 1 - axis) * (aspect / 4)))
        return conductances

    def norm_squared(self, u: Tensor) -> Tensor:
        (west, east), (south, north) = self.grid.ends(u, 0), self.grid.ends(u, 1)
        along_x, along_y = self.conductances
        return per_sample(along_x * (east - west) ** 2) + per_sample(along_y * (north - south) ** 2)

    def residual(self, u: Tensor) -> Tensor:
        """The paper's five-point filter over the ring of ghost nodes, where it applies."""
        problem = self.problem
        if not problem.uniform:
            return super().residual(u)
        a, (hx, hy) = problem.fields["coefficient"], self.grid.spacing
        ring = pad(u, problem, a)
        laplacian = _FivePointFilter.apply(ring, hx, hy)
        return torch.addcmul(problem.fields["source"], a, laplacian) * -problem.unknown.to(u.dtype)

    def _operator(self) -> Stencil:
        east, west, north, south = (
            self.grid.to_end(coupling, axis, end)
            for axis, coupling in enumerate(-conductance for conductance in self.conductances)
            for end in (0, 1)
        )
        zero, centre = torch.zeros_like(east), -(east + west + north + south)
        weights = torch.stack([zero, west, zero, south, centre, north, zero, east, zero])
        weights = weights.reshape(3, 3, -1, 1, 1, *self.grid.shape)
        return Stencil(weights, self.grid.periodic, FIVE_POINTS)

    def _source_load(self) -> Tensor:
        return self.problem.fields["source"] * self.problem.areas


class _FivePointFilter(torch.autograd.Function):
    """Its transpose is the same filter, which costs half of what autograd makes of four slices."""

    @staticmethod
    def forward(ctx: Any, ring: Tensor, hx: float, hy: float) -> Tensor:
        ctx.spacing = hx, hy
        along_x, along_y = ring[..., 1:-1].diff(2, -2), ring[..., 1:-1, :].diff(2, -1)
        return along_x.div_(hx**2).add_(along_y, alpha=1 / hy**2)

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> tuple[Tensor, None, None]:
        return _FivePointFilter.apply(functional.pad(grads[0], (2,) * 4), *ctx.spacing), None, None
