"""A law's response at a list of points, in torch."""

from collections.abc import Mapping
from functools import partial

import numpy as np
import torch
from torch import Tensor

from dcrm._compiler.definition import density_of, in_space
from dcrm._compiler.laws import Law
from dcrm._grid.energy.autograd import derivative
from dcrm._grid.parts.facets import Facets
from dcrm._grid.problem import Problem

#: A strain so small that any law is linear across it, and so large that its digits are kept.
SLIGHT = 1e-6


def fields_at(
    law: Law, problem: Problem, facets: Facets, cells: np.ndarray, hats: Tensor
) -> dict[str, Tensor]:
    """Of its one sample, in those cells, where the corners weigh `hats`: [component, point]."""

    def taken(name: str) -> Tensor:
        values = problem.fields[name][0]
        if not (any(values.stride()[1:]) or name in law.history):
            return values.flatten(1)[:, :1].expand(-1, len(cells))
        if name in law.history:
            return values[:, *cells.T].unflatten(0, (-1, 2**law.dim)).mean(1).double()
        if name in problem.by_cell:
            return values[:, *cells.T]
        return interpolated(values, problem, facets, cells, hats)

    return {name: taken(name) for name in law.fields}


def interpolated(
    values: Tensor, problem: Problem, facets: Facets, cells: np.ndarray, hats: Tensor
) -> Tensor:
    """The same for one nodal array, (components, *grid)."""
    places = np.moveaxis((cells[:, None] + facets.corners) % problem.grid.shape, -1, 0)
    return (values[:, *places] * hats).sum(2)


class Response:
    """u is [component, point], and a gradient [component, axis, point]."""

    def __init__(self, law: Law, u: Tensor, fields: Mapping[str, Tensor]) -> None:
        self._law, self._shape = law, (1, 1, -1, *[1] * (law.dim - 1))
        self._u, self._fields = self._laid(u), {k: self._laid(v) for k, v in fields.items()}
        self._tied = torch.is_grad_enabled() and any(v.requires_grad for v in (u, *fields.values()))

    def _laid(self, values: Tensor) -> Tensor:
        """As a density expects its points."""
        return values.unflatten(-1, self._shape)

    def nominal(self, grad: Tensor) -> Tensor:
        """The density's derivative by the gradient."""
        density = partial(density_of, self._law.physics, self._u, fields=self._fields)
        return derivative(density, self._laid(grad), self._tied).flatten(2)

    def across(self, grad: Tensor) -> Tensor:
        """As `stress_and_strain` takes it."""
        zero = torch.zeros_like(self._u[0])
        if not self._law.is_plane_strain:
            return zero.flatten()

        def whole(strain: Tensor) -> Tensor:
            given = in_space(self._u, self._laid(grad), strain, self._fields)
            return density_of(self._law.physics, *given)

        return derivative(whole, zero, self._tied or grad.requires_grad).flatten()
