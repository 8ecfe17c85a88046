"""A case: a physics, and a family of problems to learn it on."""

from collections.abc import Mapping
from dataclasses import field
from typing import Any, Literal

import numpy as np
from pydantic import InstanceOf
from pydantic.dataclasses import dataclass

from dcrm._core.grid import Grid
from dcrm._core.options import STRICT, Count
from dcrm._core.problem import Problem
from dcrm._intake.arrays import build_problem
from dcrm.physics import Physics, Poisson

Split = Literal["train", "validation", "test"]
SPLITS: tuple[Split, ...] = ("train", "validation", "test")


@dataclass(frozen=True, kw_only=True, config=STRICT)
class Source:
    """Anything that yields training, validation and test problems."""

    physics: InstanceOf[Physics] = field(default_factory=Poisson)

    def _splits(self, seed: int) -> dict[Split, list[Problem]]:
        """Each split as a list of problems, one for each grid in it."""
        raise NotImplementedError


@dataclass(frozen=True, kw_only=True, config=STRICT)
class Case(Source):
    """A family of random problems. Subclass it as a dataclass and write `sample`."""

    resolution: Count | tuple[Count, Count] = 128
    train_samples: Count = 250
    validation_samples: Count = 32
    test_samples: Count = 1000

    @property
    def shape(self) -> tuple[int, int]:
        """The number of nodes along x and y."""
        n = self.resolution
        return (n, n) if isinstance(n, int) else (n[0], n[1])

    def sample(self, count: int, rng: np.random.Generator) -> Mapping[str, Any]:
        """`count` problems, as arrays under the names that they would have in a file."""
        raise NotImplementedError

    def _draw(self, count: int, rng: np.random.Generator) -> list[Problem]:
        return [build_problem(self.physics, self.sample(count, rng))]

    def _splits(self, seed: int) -> dict[Split, list[Problem]]:
        Grid(self.shape)  # refuses an impossible grid before anything is allocated
        counts = self.train_samples, self.validation_samples, self.test_samples
        streams = np.random.default_rng(seed).spawn(len(SPLITS))
        return {
            split: self._draw(count, rng)
            for split, count, rng in zip(SPLITS, counts, streams, strict=True)
        }
