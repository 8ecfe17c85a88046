"""A soft block with stiff patterns in it, stretched, sheared or squeezed between two plates."""

from collections.abc import Mapping
from dataclasses import field
from typing import Annotated, Any

import numpy as np
from pydantic import Field, InstanceOf
from pydantic.dataclasses import dataclass
from scipy import ndimage

from dcrm._grid.problem import DIRICHLET
from dcrm._support.options import STRICT, PositiveRange, Range
from dcrm.cases._base import Case
from dcrm.physics import NeoHookean, Physics


@dataclass(frozen=True, kw_only=True, config=STRICT)
class Hyperelastic(Case):
    """The side y = 0 is clamped, and y = 1 moved by `stretch` along y and `shear` across it.

    Young's modulus, by cell, is 1 but in blobs or winding bands, where it is up to `contrast`. They
    follow noise smoothed over a share `features` of the side, and their edges are sharp or graded.

    It takes the options of `Case` too.

    Args:
        physics: The solid; by default `NeoHookean()`.
        contrast: The greatest Young's modulus.
        features: The range of the patterns' length, as a share of the side.
        stretch: The range of the displacement along y.
        shear: The range of the displacement across it.

    Examples:
        >>> case = dcrm.cases.Hyperelastic(resolution=17, stretch=(0, 0.2))
        >>> case.sample(2, np.random.default_rng(0))["coefficient"].shape
        (2, 16, 16)
    """

    physics: InstanceOf[Physics] = field(default_factory=NeoHookean)
    contrast: Annotated[float, Field(ge=1)] = 100.0
    features: PositiveRange = (0.05, 0.15)
    stretch: Range = (-0.1, 0.6)
    shear: Range = (-0.3, 0.3)

    def sample(self, count: int, rng: np.random.Generator) -> Mapping[str, Any]:
        shape, dim = self.shape, len(self.shape)
        cells = tuple(n - 1 for n in shape)
        moves = rng.uniform(*self.shear, (count, dim)) * (rng.uniform(size=(count, 1)) < 0.5)
        moves[:, 1] = rng.uniform(*self.stretch, count)
        types, boundary = np.zeros(shape, np.int8), np.zeros((count, dim, *shape))
        types[:, [0, -1]] = DIRICHLET
        boundary[:, :, :, -1] = moves.reshape(count, dim, *[1] * (dim - 1))
        return {
            "coefficient": np.stack([self._pattern(cells, rng) for _ in range(count)]),
            "cells": ["coefficient"],
            "boundary_type": types,
            "boundary": boundary,
        }

    def _pattern(self, cells: tuple[int, ...], rng: np.random.Generator) -> np.ndarray:
        length = np.exp(rng.uniform(*np.log(self.features)))
        noise = ndimage.gaussian_filter(rng.standard_normal(cells), [length * n for n in cells])
        if rng.uniform() < 0.6:
            noise = -abs(noise - np.median(noise))
        # Left to reach both plates, a stiff path would carry all the load and hide the rest.
        axes = np.meshgrid(*((np.arange(n) + 0.5) / n for n in cells), indexing="ij")
        inside = np.max(np.abs(np.array(axes) - 0.5), 0) < rng.uniform(0.3, 0.52)
        stiff = (noise > np.quantile(noise, rng.uniform(0.55, 0.85))) & inside
        share = ndimage.gaussian_filter(stiff.astype(float), rng.choice([0, 0.5, 1]))
        return 1 + (self.contrast ** (rng.uniform() ** 0.25) - 1) * share
