"""Darcy flow through a random medium: the benchmark of Li et al.'s Fourier neural operator."""

from collections.abc import Mapping
from typing import Any, Literal

import numpy as np
import torch
from pydantic.dataclasses import dataclass

from dcrm._grid.grid import Grid
from dcrm._support.options import STRICT, Positive
from dcrm.cases._base import Case
from dcrm.cases._shapes import Domain, cell_mask, gaussian_field


@dataclass(frozen=True, kw_only=True, config=STRICT)
class Darcy(Case):
    """A unit source and u = 0 on the outer boundary; holes carry no flux.

    With g a Gaussian field of covariance (-lap + 9)^-2, scaled to unit variance, the coefficient is
    `high` where g >= 0 and `low` elsewhere. The log-normal one takes those at g = 1 and -1.

    It takes the options of `Case` too.

    Args:
        low: The lower coefficient.
        high: The higher one.
        distribution: "two_phase" or "lognormal".
        domain: "rectangle", "l_shape" or "holes".

    Examples:
        >>> case = dcrm.cases.Darcy(resolution=17, low=1, high=100)
        >>> case.sample(2, np.random.default_rng(0))["coefficient"].shape
        (2, 17, 17)
    """

    low: Positive = 3.0
    high: Positive = 12.0
    distribution: Literal["two_phase", "lognormal"] = "two_phase"
    domain: Domain = "rectangle"

    def sample(self, count: int, rng: np.random.Generator) -> Mapping[str, Any]:
        g = gaussian_field(count, self.shape, rng)
        if self.distribution == "two_phase":
            coefficient = np.where(g >= 0, self.high, self.low)
        else:
            coefficient = self.low * (self.high / self.low) ** ((g + 1) / 2)
        mask = cell_mask(self.domain, count, self.shape, rng)
        fields = {"source": 1.0, "coefficient": coefficient, "mask": mask}
        if self.domain == "l_shape":
            cells = Grid(self.shape).around(torch.from_numpy(mask[0]).int())
            fields["boundary_type"] = cells.numpy() < 2 ** len(self.shape)
        return fields
