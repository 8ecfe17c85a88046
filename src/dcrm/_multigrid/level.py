"""One level of a solid's hierarchy, in torch: a grid of isotropic cells."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from dcrm._grid.energy.elasticity import cell_stiffness
from dcrm._grid.grid import Grid
from dcrm.physics import Elasticity
from dcrm.physics._solid import lame


@dataclass(frozen=True)
class Level:
    """Young's modulus and Poisson's ratio by cell, and the fixed values, each (N, -1, *grid)."""

    grid: Grid
    modulus: Tensor
    ratio: Tensor
    fixed: Tensor

    @property
    def matrices(self) -> np.ndarray:
        """A cell's, for a unit lambda and a unit mu, with a row for each corner and component."""
        return cell_stiffness(self.grid.spacing).sum(1).swapaxes(2, 3).reshape(2, 24, 24)

    @cached_property
    def top(self) -> np.ndarray:
        """By sample: no eigenvalue of the operator over its diagonal is above its worst cell's."""
        ratios = self.ratio.detach().flatten(1).cpu().numpy()
        ends = np.stack(lame(Elasticity(), np.stack([ratios.min(1), ratios.max(1)]), 3))
        cells = np.tensordot(ends, self.matrices, (0, 0))
        return np.linalg.eigvals(cells / np.einsum("enii->eni", cells)[..., None]).real.max((0, 2))

    @cached_property
    def _constants(self) -> Tensor:
        return torch.stack(lame(Elasticity(), self.ratio, 3)) * self.modulus

    @cached_property
    def inverse(self) -> Tensor:
        """Of the diagonal times `top`, on the unknowns."""
        entries = self.modulus.new_tensor(
            np.einsum("kii,n->kni", self.matrices[:, :3, :3], self.top)
        )
        diagonal = self.grid.around((entries[..., None, None, None] * self._constants).sum(0))
        return ((diagonal > 0) & ~self.fixed) / diagonal.where(diagonal > 0, 1)

    def times(self, u: Tensor) -> Tensor:
        corners = torch.cat(self.grid.corners(u), 1)
        forces = torch.einsum("kab,nb...->kna...", u.new_tensor(self.matrices), corners)
        return self.grid.gather((forces * self._constants).sum(0).split(3, 1))
