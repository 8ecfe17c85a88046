"""Integrals over the domain's surface: Neumann nodes' loads, and convective nodes' film."""

import math
from functools import cached_property, reduce
from itertools import product

import numpy as np
import torch
from torch import Tensor

from dcrm._grid.elements import weigh_corners
from dcrm._grid.grid import at
from dcrm._grid.problem import CONVECTION, DIRICHLET, NEUMANN, Problem


class Surface:
    """The faces that have an active cell on just one side, with a list for each normal axis.

    On a CPU, only faces with a Neumann or convective corner are listed, and only their nodes, so
    the work grows with the area. Elsewhere all are, as listing would read values from the device.
    """

    def __init__(self, problem: Problem) -> None:
        self._problem, self._grid, types = problem, problem.grid, problem.fields["boundary_type"]
        grid, self._axes = self._grid, range(problem.grid.dim)
        self._nodes: Tensor | None = None
        listed = types.is_cpu and not (torch.jit.is_tracing() or torch.compiler.is_compiling())
        cells = problem.mask.to(torch.uint8) if listed else problem.cells
        self._exposed = [grid.spread(cells, cells, normal) == 1 for normal in self._axes]
        if listed:
            self._list_faces(torch.from_numpy((types.numpy() >= NEUMANN).any((0, 1))))
        self._types = [self._corners(self._taken(types), normal) for normal in self._axes]
        kinds = (NEUMANN,) if problem.film is None else (NEUMANN, CONVECTION)
        self._acts = {kind: self._where_it_acts(kind) for kind in kinds}

    def with_values(self, problem: Problem) -> "Surface":
        """Itself, for a problem that differs only in its fields' values."""
        self._problem = problem
        vars(self).pop("_values", None)
        return self

    def _list_faces(self, loaded: Tensor) -> None:
        grid, corners, used = self._grid, [], np.zeros(loaded.numel(), bool)
        for normal, exposed in enumerate(self._exposed):
            near = reduce(torch.logical_or, grid.corners(loaded, grid.others(normal))).numpy()
            faces = np.flatnonzero(near & exposed.numpy().any((0, 1)))
            self._exposed[normal] = exposed.flatten(2)[..., torch.from_numpy(faces)]
            steps = np.array([at for at in product((0, 1), repeat=grid.dim) if not at[normal]])
            places = steps.T[..., None] + np.array(np.unravel_index(faces, near.shape))[:, None]
            corners.append(np.ravel_multi_index(tuple(places), grid.shape, mode="wrap"))
            used[corners[-1]] = True
        nodes, numbers = np.flatnonzero(used), np.empty(used.size, np.int64)
        numbers[nodes] = np.arange(len(nodes))
        self._nodes = torch.from_numpy(nodes)
        self._places = tuple(map(torch.from_numpy, np.unravel_index(nodes, grid.shape)))
        self._numbers = [torch.from_numpy(numbers[corner]) for corner in corners]

    def _taken(self, values: Tensor) -> Tensor:
        """From the grid to the listed nodes."""
        return values if self._nodes is None else values[at(*self._places)]

    def _placed(self, values: Tensor) -> Tensor:
        """From the listed nodes to the grid."""
        if self._nodes is None:
            return values
        whole = values.new_zeros(*values.shape[:2], math.prod(self._grid.shape))
        return whole.index_copy_(2, self._nodes, values).unflatten(2, self._grid.shape)

    def _corners(self, values: Tensor, normal: int) -> Tensor:
        """From the listed nodes to (corner, N, components, *faces)."""
        if self._nodes is None:
            return torch.stack(self._grid.corners(values, self._grid.others(normal)))
        return torch.stack([values.index_select(2, corner) for corner in self._numbers[normal]])

    def _gathered(self, corners: Tensor, normal: int) -> Tensor:
        """The transpose of `_corners`."""
        if self._nodes is None:
            return self._grid.gather(corners.unbind(), self._grid.others(normal))
        sums = corners.new_zeros(*corners.shape[1:3], len(self._nodes))
        return sums.index_add_(2, self._numbers[normal].flatten(), corners.movedim(0, 2).flatten(2))

    def _where_it_acts(self, kind: int) -> list[Tensor]:
        """A node where sides meet has one type and one value for them all.

        A face claims a node if its other corners are of that kind too, or Dirichlet. The node then
        does not act on the faces of other sides that have a corner of any other kind.
        """
        real, acts = self._problem.boundary.dtype, []
        others = [((types != kind) & (types != DIRICHLET)).to(real) for types in self._types]
        claims = [
            self._gathered(((foreign.sum(0) == foreign) & exposed).to(real), normal)
            for normal, (foreign, exposed) in enumerate(zip(others, self._exposed, strict=True))
        ]
        for normal, (types, exposed) in enumerate(zip(self._types, self._exposed, strict=True)):
            elsewhere = reduce(torch.add, [claims[axis] for axis in self._grid.others(normal)])
            withdrawn = (self._corners(elsewhere, normal) > 0) & (others[normal].sum(0) > 0)
            acts.append((types == kind) & exposed & ~withdrawn)
        return acts

    def _integral(self, kind: int, values: Tensor, normals: range, lumped: bool) -> Tensor:
        """Of listed values times each node's hat function, over the faces of that kind."""
        sums = []
        for normal in normals:
            types, acting = (
                self._types[normal],
                self._corners(values, normal) * self._acts[kind][normal],
            )
            # Where a corner's value belongs to another condition, its neighbours' run up to it.
            borrows = types == DIRICHLET
            for other in self._acts.keys() - {kind}:
                borrows = borrows | ((types == other) & ~self._acts[other][normal])
            share = borrows.to(acting.dtype)
            acting = torch.addcmul(acting, share, acting.sum(0) / (1 - share).sum(0).clamp(min=1))
            area = math.prod(self._grid.spacing[axis] / 2 for axis in self._grid.others(normal))
            acting = acting if lumped else torch.stack(weigh_corners(acting.unbind()))
            sums.append(self._gathered(acting, normal) * area)
        return reduce(torch.add, sums)

    @cached_property
    def _values(self) -> Tensor:
        return self._taken(self._problem.boundary)

    def flux_load(self, normal: int | None = None, *, lumped: bool = True) -> Tensor:
        """Over all faces, or those normal to an axis.

        Lumped is the trapezoid rule; otherwise the integral is exact for a multilinear flux.
        """
        normals = self._axes if normal is None else self._axes[normal : normal + 1]
        return self._placed(self._integral(NEUMANN, self._values, normals, lumped))

    def lumped(self, kind: int, values: Tensor, normal: int) -> Tensor:
        """Return each node's share of the integral of nodal values, by the trapezoid rule.

        The integral is over the faces normal to that axis on which a kind of condition acts.
        """
        normals = self._axes[normal : normal + 1]
        return self._placed(self._integral(kind, self._taken(values), normals, True))

    def film(self, coefficient: Tensor) -> tuple[Tensor, Tensor]:
        """Each unknown node's conductance to the ambient, by the trapezoid rule; and that value."""
        conductance, ambient, area = (
            self._integral(CONVECTION, values, self._axes, True)
            for values in (
                self._taken(coefficient),
                self._values,
                torch.ones_like(self._values[:1]),
            )
        )
        borrowed = ambient / torch.where(area > 0, area, 1.0)
        convective = self._taken(self._problem.fields["boundary_type"]) == CONVECTION
        ambient = torch.where(convective, self._values, borrowed)
        return self._placed(conductance * self._taken(self._problem.unknown)), self._placed(ambient)
