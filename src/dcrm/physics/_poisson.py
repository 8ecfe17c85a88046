"""Diffusion: -div(a grad u) = f."""

from collections.abc import Mapping
from functools import cached_property

import torch
from pydantic.dataclasses import dataclass
from torch import Tensor

from dcrm._boundary import pad
from dcrm._options import STRICT
from dcrm._problem import Problem, per_sample
from dcrm._stencil import FIVE_POINTS, Stencil
from dcrm.physics._linear import LinearPhysics, LinearSystem


@dataclass(frozen=True, config=STRICT)
class Poisson(LinearPhysics):
    """-div(a grad u) = f, with `coefficient` a and `source` f.

    Sampling each cell at its corners takes differences along grid edges, with a averaged
    arithmetically onto them. The minimiser is then the five-point scheme's solution.
    """

    quadrature = "corners"

    def density(self, u: Tensor, grad: Tensor, fields: Mapping[str, Tensor]) -> Tensor:
        return fields["coefficient"][0] / 2 * (grad**2).sum((0, 1)) - fields["source"][0] * u[0]

    def _system(self, problem: Problem) -> "FivePoint":
        return FivePoint(self, problem)


class FivePoint(LinearSystem):
    @cached_property
    def conductances(self) -> list[Tensor]:
        """For each axis, the weight of the squared difference along each of its grid edges."""
        grid, cells = self.grid, self.problem.cells
        conductances = []
        for axis in (0, 1):
            low, high = grid._ends(self.problem.fields["coefficient"], axis)
            aspect = grid.spacing[1 - axis] / grid.spacing[axis]
            conductances.append(
                (low + high) * (grid._spread(cells, cells, 1 - axis) * (aspect / 4))
            )
        return conductances

    def norm_squared(self, u: Tensor) -> Tensor:
        (west, east), (south, north) = self.grid._ends(u, 0), self.grid._ends(u, 1)
        along_x, along_y = self.conductances
        return per_sample(along_x * (east - west) ** 2) + per_sample(along_y * (north - south) ** 2)

    def residual(self, u: Tensor) -> Tensor:
        """The paper's five-point filter over the ring of ghost nodes, where it applies."""
        problem = self.problem
        if not problem.uniform:
            return super().residual(u)
        a, (hx, hy) = problem.fields["coefficient"], self.grid.spacing
        ring = pad(u, problem, a)
        along_x = (ring[..., :-2, 1:-1] - u) + (ring[..., 2:, 1:-1] - u)
        along_y = (ring[..., 1:-1, :-2] - u) + (ring[..., 1:-1, 2:] - u)
        laplacian = along_x / hx**2 + along_y / hy**2
        return -(a * laplacian + problem.fields["source"]) * problem.unknown

    def _operator(self) -> Stencil:
        east, west, north, south = (
            self.grid._to_end(coupling, axis, end)
            for axis, coupling in enumerate(-conductance for conductance in self.conductances)
            for end in (0, 1)
        )
        zero, centre = torch.zeros_like(east), -(east + west + north + south)
        weights = torch.stack([zero, west, zero, south, centre, north, zero, east, zero])
        weights = weights.reshape(3, 3, -1, 1, 1, *self.grid.shape)
        return Stencil(weights, self.grid.periodic, FIVE_POINTS)

    def _source_load(self) -> Tensor:
        return self.problem.fields["source"] * self.problem.areas
