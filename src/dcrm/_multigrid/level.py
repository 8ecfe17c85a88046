"""One level of a solid's hierarchy, in torch: a grid of isotropic cells."""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from dcrm._grid.energy.elasticity import cell_stiffness
from dcrm._grid.grid import Grid, grid_line, halo, pad_axis
from dcrm._support.constants import cached_constant
from dcrm._support.devices import moved
from dcrm._support.linear_maps import apply_linear
from dcrm.physics import Elasticity
from dcrm.physics._solid import lame


@dataclass(frozen=True)
class Level:
    """Young's modulus and Poisson's ratio by cell, and the fixed values, each (N, -1, *grid).

    A `ratio` of one element holds for all cells, and no gradient reaches it.
    """

    grid: Grid
    modulus: Tensor
    ratio: Tensor
    fixed: Tensor

    def _unit_matrices(self, like: Tensor) -> Tensor:
        return _unit_matrices(self.grid.spacing, like.dtype, like.device)

    @cached_property
    def top(self) -> Tensor:
        """For each sample, a bound on the eigenvalues of the operator over its diagonal.

        The bound is the largest such eigenvalue of any one cell, which belongs to the cell with the
        least or the greatest ratio.
        """
        ends = torch.stack(self.ratio.detach().flatten(1).aminmax(dim=1))
        ends = ends.double() if ends.is_cpu else ends  # not every accelerator has float64
        cells = torch.tensordot(_lame_constants(ends, -1), self._unit_matrices(ends), 1)
        scales = cells.diagonal(0, -2, -1).rsqrt()
        scaled = cells * scales[..., None] * scales[..., None, :]
        return _largest_eigenvalues(scaled).amax(0).to(self.modulus.dtype)

    @cached_property
    def _terms(self) -> tuple[Tensor, Tensor]:
        """K matrices, (K, 24, 24), and their factors in each cell, (N, K, *cells).

        One ratio for all cells needs one matrix. A field of ratios needs one for each of Lamé's
        constants.
        """
        matrices = self._unit_matrices(self.modulus)
        if self.ratio.numel() > 1:
            return matrices, _lame_constants(self.ratio[:, 0], 1) * self.modulus
        constants = _lame_constants(self.ratio.detach().flatten(), 1)
        return torch.tensordot(constants, matrices, 1), self.modulus

    @cached_property
    def inverse(self) -> Tensor:
        """One over the diagonal times `top` at the unknowns, and zero elsewhere."""
        matrices, factors = self._terms
        entries = matrices.diagonal(0, 1, 2)[:, ::8] * self.top[:, None, None]  # of corner 0
        diagonal = self.grid.around((entries[..., None, None, None] * factors[:, :, None]).sum(1))
        stiff = diagonal > 0
        return (stiff & ~self.fixed) / diagonal.where(stiff, 1)

    @cached_property
    def _padded_factors(self) -> Tensor:
        """The factors of `_terms` with a ring of empty cells, (N, K, 1, padded cells)."""
        return halo(self._terms[1], (False,) * 3).flatten(2).unsqueeze(2)

    def subtract_from(self, start: Tensor, u: Tensor) -> Tensor:
        """Return start - A u, for (..., N, 3, *grid) tensors."""
        matrices = self._terms[0]
        corners = apply_linear(self._to_corners, self._to_nodes, u)
        forces = (matrices.flatten(0, 1) @ corners).unflatten(-2, (len(matrices), 24))
        forces = forces * self._padded_factors
        forces = forces.sum(-3) if len(matrices) > 1 else forces.squeeze(-3)
        return start - apply_linear(self._to_nodes, self._to_corners, forces)

    def _to_corners(self, u: Tensor) -> Tensor:
        """Return the values at the corners of each cell, (..., 24, padded cells).

        The cells are padded with a ring, so that every node is a corner of eight of them.
        """
        for dim in self._periodic_dims:
            u = torch.cat([u, grid_line(u, dim, 0)], dim)
        windows = halo(u, (False,) * 3)
        for count in self.grid.cells:  # each axis in turn becomes two corners, and a new last axis
            windows = windows.unfold(-3, count + 2, 1)
        return windows.reshape(*u.shape[:-4], 24, -1)

    def _to_nodes(self, corners: Tensor) -> Tensor:
        """Return the sum at each node of its eight cells' values: `_to_corners`, transposed."""
        padded = [count + 2 for count in self.grid.cells]
        corners = corners.reshape(*corners.shape[:-2], 3, 2, 2, 2, *padded).contiguous()
        # Along an axis, node i is the low corner of padded cell i + 1 and the high one of cell i.
        strides = list(corners.stride())
        for dim in (-3, -2, -1):
            strides[dim - 3] -= strides[dim]
        shape = *corners.shape[:-3], *(count - 1 for count in padded)
        u = corners[..., 1:, 1:, 1:].as_strided(shape, strides)
        if u.is_cpu:  # its `sum` is several times slower over strided axes
            for dim in (-6, -5, -4):
                u = torch.add(*u.unbind(dim))
        else:
            u = u.sum((-6, -5, -4))
        for dim in self._periodic_dims:
            count = self.grid.shape[dim]
            u = u.narrow(dim, 0, count) + pad_axis(grid_line(u, dim, -1), dim, 0, count - 1)
        return u

    @property
    def _periodic_dims(self) -> list[int]:
        return [dim for dim, wraps in enumerate(self.grid.periodic, -3) if wraps]


@cached_constant(maxsize=64)
def _unit_matrices(spacing: tuple[float, ...], dtype: torch.dtype, device: torch.device) -> Tensor:
    """Return a cell's stiffness for a unit lambda and a unit mu, (2, 24, 24).

    Row 8 c + a is component c at corner a.
    """
    matrices = cell_stiffness(spacing).sum(1).transpose(0, 3, 1, 4, 2).reshape(2, 24, 24)
    return moved(torch.from_numpy(matrices), device, dtype)


def _lame_constants(ratio: Tensor, dim: int) -> Tensor:
    """Return lambda and mu for a unit Young's modulus, stacked along `dim`."""
    return torch.stack(lame(Elasticity(), ratio, 3), dim)


def _largest_eigenvalues(matrices: Tensor) -> Tensor:
    """Return the largest eigenvalue of each positive semidefinite matrix.

    This is the power method by repeated squaring, since `torch.linalg.eigvalsh` would make the host
    wait for a GPU. At the power p = 2**20, each other eigenvalue adds a relative error of at most
    1 / (2 e p) to the Rayleigh quotient, however close it lies.
    """
    power = matrices / torch.linalg.matrix_norm(matrices, keepdim=True)
    for _ in range(5):
        power = power.matrix_power(16)  # a higher one could underflow
        power = power / torch.linalg.matrix_norm(power, keepdim=True)
    return (power * (matrices @ power)).sum((-2, -1))
