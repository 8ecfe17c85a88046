"""A two-phase elastic plate or block, clamped on the left and loaded on the right."""

from collections.abc import Mapping
from dataclasses import field
from typing import Any

import numpy as np
from pydantic import InstanceOf
from pydantic.dataclasses import dataclass

from dcrm._grid.problem import DIRICHLET, NEUMANN
from dcrm._support.options import STRICT, Positive
from dcrm.cases._base import Case
from dcrm.cases._shapes import Domain, cell_mask, gaussian_field
from dcrm.physics import Elasticity, Physics


@dataclass(frozen=True, kw_only=True, config=STRICT)
class Cantilever(Case):
    """Young's modulus is `low` or `high`, by the sign of the Darcy case's Gaussian field.

    The body force is a random vector plus a smooth random field. The traction on x = 1 is linear
    in y, so it pulls, shears and bends. All other edges, and any holes, are free of traction.

    It takes the options of `Case` too.

    Args:
        physics: The solid; by default `Elasticity()`.
        low: Young's modulus of the soft phase.
        high: That of the stiff phase.
        domain: "rectangle", "l_shape" or "holes".

    Examples:
        >>> case = dcrm.cases.Cantilever(resolution=17, high=100)
        >>> case.sample(2, np.random.default_rng(0))["coefficient"].shape
        (2, 17, 17)
    """

    physics: InstanceOf[Physics] = field(default_factory=Elasticity)
    low: Positive = 1.0
    high: Positive = 10.0
    domain: Domain = "rectangle"

    def sample(self, count: int, rng: np.random.Generator) -> Mapping[str, Any]:
        shape, dim = self.shape, len(self.shape)
        phases = gaussian_field(count, shape, rng) >= 0
        waves = gaussian_field(dim * count, shape, rng, power=3.0).reshape(count, dim, *shape)
        force, pull, bend = 0.03 * rng.standard_normal((3, count, dim, *[1] * (dim - 1)))
        boundary = np.zeros((count, dim, *shape))
        boundary[:, :, -1] = pull + bend * np.linspace(-1, 1, shape[1]).reshape(
            -1, *[1] * (dim - 2)
        )
        types = np.zeros(shape, dtype=np.int8)
        types[0], types[-1] = DIRICHLET, NEUMANN
        return {
            "source": force[..., None] + 0.03 * waves,
            "coefficient": np.where(phases, self.high, self.low),
            "boundary": boundary,
            "boundary_type": types,
            "mask": cell_mask(self.domain, count, shape, rng),
        }
