"""States of a phase field on a periodic square or cube, from mixed to fully separated."""

from collections.abc import Mapping
from dataclasses import field
from typing import Any

import numpy as np
from pydantic import InstanceOf
from pydantic.dataclasses import dataclass

from dcrm._support.options import STRICT, PositiveRange
from dcrm.cases._base import Case
from dcrm.cases._shapes import gaussian_field
from dcrm.physics import AllenCahn, Physics


@dataclass(frozen=True, kw_only=True, config=STRICT)
class Phases(Case):
    """tanh(s g) for a smooth Gaussian field g, with s log-uniform over `sharpness`.

    That spans the states of a rollout without taking a single time step.

    It takes the options of `Case` too.

    Args:
        physics: By default `AllenCahn()`.
        sharpness: The range of s.

    Examples:
        >>> case = dcrm.cases.Phases(resolution=16)
        >>> case.sample(2, np.random.default_rng(0))["previous"].shape
        (2, 16, 16)
    """

    physics: InstanceOf[Physics] = field(default_factory=AllenCahn)
    sharpness: PositiveRange = (0.1, 10.0)

    def sample(self, count: int, rng: np.random.Generator) -> Mapping[str, Any]:
        periodic = (True,) * len(self.shape)
        g = gaussian_field(count, self.shape, rng, shift=400.0, power=4.0, periodic=True)
        low, high = np.log(self.sharpness)
        sharpness = np.exp(rng.uniform(low, high, (count, *[1] * len(periodic))))
        return {"previous": np.tanh(sharpness * g), "periodic": periodic}
