"""A heated plate or block of two materials, cooled by convection."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from pydantic.dataclasses import dataclass

from dcrm._grid.boundary import edge_types
from dcrm._grid.grid import sides
from dcrm._support.options import STRICT, Positive, PositiveRange
from dcrm.cases._base import Case
from dcrm.cases._shapes import gaussian_field


@dataclass(frozen=True, kw_only=True, config=STRICT)
class Cooling(Case):
    """The side x = 0 is held at a smooth random temperature, and all others are convective.

    The conductivity is 1 or `contrast`, by the sign of a Gaussian field, and the source is smooth.
    Each sample has one ambient value, and one film coefficient, log-uniform over `film`. For a time
    step, the previous state is a Gaussian field too, and the better conductor holds twice the heat.

    It takes the options of `Case` too.

    Args:
        contrast: The conductivity of the better conductor.
        film: The least and the greatest film coefficient.

    Examples:
        >>> case = dcrm.cases.Cooling(resolution=17, film=(5, 50))
        >>> case.sample(2, np.random.default_rng(0))["coefficient"].shape
        (2, 17, 17)
    """

    contrast: Positive = 10.0
    film: PositiveRange = (1.0, 100.0)

    def sample(self, count: int, rng: np.random.Generator) -> Mapping[str, Any]:
        shape, each = self.shape, (count, *[1] * len(self.shape))
        better = gaussian_field(count, shape, rng) >= 0
        source, smooth = (gaussian_field(count, shape, rng, power=3.0) for _ in range(2))
        boundary = rng.uniform(-1, 1, each) + np.zeros(shape)
        boundary[:, 0] = smooth[:, 0]
        low, high = np.log(self.film)
        conditions = dict.fromkeys(sides(len(shape)), "convection") | {"left": "dirichlet"}
        fields = {
            "source": 10 * (source + 1),
            "coefficient": np.where(better, self.contrast, 1.0),
            "boundary": boundary,
            "boundary_type": edge_types(shape, conditions),
            "film_coefficient": np.exp(rng.uniform(low, high, each)) + np.zeros(shape),
        }
        if self.physics.state is not None:
            previous = smooth + gaussian_field(count, shape, rng) * np.linspace(
                0, 1, shape[0]
            ).reshape(-1, *each[2:])
            fields |= {"capacity": 1.0 + better, "previous": previous}
        return fields
