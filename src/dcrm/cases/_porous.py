"""Random media of two or three phases, cell by cell, between two fixed faces."""

from collections.abc import Mapping
from typing import Annotated, Any

import numpy as np
from pydantic import Field
from pydantic.dataclasses import dataclass
from scipy import ndimage, optimize

from dcrm._grid.problem import DIRICHLET
from dcrm._support.options import STRICT, PositiveRange
from dcrm.cases._base import Case


@dataclass(frozen=True, kw_only=True, config=STRICT)
class Porous(Case):
    """Each phase is a level set of smoothed noise, with u = 1 on x = 0 and u = 0 on x = 1.

    For a solid that is the displacement along x, and the face x = 1 is clamped.

    The noise is smoothed over a length within `features`, in cells. The conductivities span a ratio
    of up to `contrast`, and in the share `voids` of the samples one phase is void. They are scaled
    so that Bruggeman's estimate of the whole is 1, which gives every sample a like weight.

    It takes the options of `Case` too.

    Args:
        contrast: The greatest ratio of two phases' coefficients.
        features: The range of the smoothing length, in cells.
        voids: The share of the samples that have a void phase.

    Examples:
        >>> case = dcrm.cases.Porous(resolution=9, voids=0)
        >>> case.sample(2, np.random.default_rng(0))["coefficient"].shape
        (2, 8, 8, 8)
    """

    contrast: Annotated[float, Field(ge=1)] = 1e4
    features: PositiveRange = (0.5, 3.0)
    voids: Annotated[float, Field(ge=0, le=1)] = 0.4

    @property
    def shape(self) -> tuple[int, ...]:
        """A volume, unless `dim` or the resolution says otherwise."""
        n = self.resolution
        return (n,) * (self.dim or 3) if isinstance(n, int) else tuple(n)

    def sample(self, count: int, rng: np.random.Generator) -> Mapping[str, Any]:
        cells = tuple(n - 1 for n in self.shape)
        types, values = np.zeros((2, 1, self.physics._count_components(len(cells)), *self.shape))
        types[0, 0, 0], types[0, :, -1], values[0, 0, 0] = DIRICHLET, DIRICHLET, 1
        return {
            "coefficient": np.stack([self._medium(cells, rng) for _ in range(count)]),
            "cells": ["coefficient"],
            "boundary_type": types if len(types[0]) > 1 else types[0, 0],
            "boundary": values if len(types[0]) > 1 else values[0, 0],
            "size": [n / max(cells) for n in cells],
        }

    def _medium(self, cells: tuple[int, ...], rng: np.random.Generator) -> np.ndarray:
        void = rng.uniform() < self.voids
        while True:
            phases = self._level_set(cells, rng.uniform(0.2, 0.8), rng).astype(int)
            if rng.uniform() < 0.5:
                phases[self._level_set(cells, rng.uniform(0.05, 0.4), rng)] = 2
            weakest = self.contrast ** -(rng.uniform() ** 0.5)
            values = np.array([0.0 if void else weakest, 1.0, weakest ** rng.uniform()])
            parts, _ = ndimage.label(values[phases] > 0)
            if (through := np.intersect1d(parts[0], parts[-1])).any():
                shares = np.bincount(phases.ravel(), minlength=3) / phases.size
                kept = np.isin(parts, through) if self.physics.components > 1 else 1
                return kept * values[phases] / _bruggeman(values, shares, len(cells))

    def _level_set(
        self, cells: tuple[int, ...], share: float, rng: np.random.Generator
    ) -> np.ndarray:
        """Smooth shapes, roughened by a varying amount of finer noise."""
        length = np.exp(rng.uniform(*np.log(self.features)))
        coarse, fine = (
            ndimage.gaussian_filter(rng.standard_normal(cells), sigma)
            for sigma in (length, length / 3)
        )
        noise = coarse / coarse.std() + rng.uniform(0, 0.5) * fine / fine.std()
        return noise < np.quantile(noise, share)


def _bruggeman(values: np.ndarray, shares: np.ndarray, dim: int) -> float:
    """Near the percolation threshold the estimate is too low, so it is kept from falling far."""

    def imbalance(mixed: float) -> float:
        return shares @ ((values - mixed) / (values + (dim - 1) * mixed))

    least = 0.05 * float(shares @ values)
    return least if imbalance(least) <= 0 else optimize.brentq(imbalance, least, 2.0)
