"""A new equation for dcrm: the p-Laplacian, -div(a |grad u|^(p-2) grad u) = f.

export PYTHONPATH=examples/p_laplacian
python train.py --config-dir examples/p_laplacian case=p_laplacian
"""

from collections.abc import Mapping
from dataclasses import dataclass

from torch import Tensor

import dcrm


@dataclass
class PLaplacian(dcrm.Physics):
    """Its inputs are the default ones, `source` and `coefficient`."""

    p: float = 3.0
    delta: float = 0.1  # keeps the density twice differentiable where grad u is zero

    shift_invariant = True

    def density(self, u: Tensor, grad: Tensor, fields: Mapping[str, Tensor]) -> Tensor:
        slope_squared = (grad**2).sum((0, 1)) + self.delta**2
        stored = fields["coefficient"][0] * slope_squared ** (self.p / 2) / self.p
        return stored - fields["source"][0] * u[0]
