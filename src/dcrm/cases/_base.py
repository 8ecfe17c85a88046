"""A case: a physics, and a family of problems to learn it on."""

from abc import ABCMeta
from collections.abc import Collection, Mapping
from dataclasses import field
from numbers import Integral
from typing import Any, Literal

import numpy as np
from pydantic import InstanceOf
from pydantic.dataclasses import dataclass

from dcrm._files.stream import Samples
from dcrm._grid.grid import check_nodal_shape
from dcrm._grid.intake.arrays import take_in
from dcrm._grid.problem import Problem
from dcrm._support.errors import InputError
from dcrm._support.options import STRICT, Count
from dcrm.physics import Physics, Poisson

Split = Literal["train", "validation", "test"]
SPLITS: tuple[Split, ...] = ("train", "validation", "test")


class _FrozenOrNot(ABCMeta):
    """Lets a subclass be a plain `@dataclass` or a frozen one.

    Python demands that a dataclass be frozen exactly if its bases are. It records a class's options
    just before it checks that, so this is the moment to make the bases agree.
    """

    def __setattr__(cls, name: str, value: Any) -> None:
        super().__setattr__(name, value)
        if name != "__dataclass_params__":
            return
        super().__setattr__("__signature__", None)  # or a plain dataclass would inherit pydantic's
        for base in cls.__mro__[1:]:
            if isinstance(base, _FrozenOrNot) and name in vars(base):
                vars(base)[name].frozen = value.frozen
        if not value.frozen and "__setattr__" not in vars(cls):
            super().__setattr__("__setattr__", object.__setattr__)


@dataclass(frozen=True, kw_only=True, config=STRICT)
class Source(metaclass=_FrozenOrNot):
    """Anything that yields training, validation and test problems."""

    physics: InstanceOf[Physics] = field(default_factory=Poisson)

    def _splits(self, seed: int, wanted: Collection[Split] = SPLITS) -> dict[Split, list[Samples]]:
        """Return at least the wanted splits, each as a list with one entry for each grid in it."""
        raise NotImplementedError


@dataclass(frozen=True, kw_only=True, config=STRICT)
class Case(Source):
    """A family of random problems. Subclass it as a dataclass and write `sample`.

    Args:
        physics: The equation; by default `Poisson()`.
        resolution: The nodes along each axis: one number, (nx, ny) or (nx, ny, nz).
        dim: 3 for volumes. None takes it from `resolution`, and is 2 for one number.
        train_samples: The size of the training set.
        validation_samples: That of the set that chooses the weights.
        test_samples: That of the test set.
        resample: Whether each pass over the training samples draws them anew.

    Examples:
        >>> class Noise(dcrm.cases.Case):
        ...     def sample(self, count, rng):
        ...         return {"source": rng.standard_normal((count, *self.shape))}
        >>> Noise(resolution=(17, 9)).shape
        (17, 9)
    """

    resolution: Count | tuple[Count, Count] | tuple[Count, Count, Count] = 128
    dim: Literal[2, 3] | None = None
    train_samples: Count = 250
    validation_samples: Count = 32
    test_samples: Count = 1000
    resample: bool = False

    @property
    def shape(self) -> tuple[int, ...]:
        """The number of nodes along x, y and, with `dim=3` or three resolutions, z."""
        n = self.resolution
        return (n,) * (self.dim or 2) if isinstance(n, int) else tuple(n)

    def sample(self, count: int, rng: np.random.Generator) -> Mapping[str, Any]:
        """Draw random problems.

        Args:
            count: How many.
            rng: The only source of randomness to use, so that a seed repeats.

        Returns:
            Fields as `dcrm.solve` takes them, with `count` samples in those that vary.
        """
        raise NotImplementedError

    def _draw(self, count: int, rng: np.random.Generator) -> list[Problem]:
        volumes = {"dim": 3} if len(self.shape) == 3 else {}
        return [take_in(self.physics, volumes | dict(self.sample(count, rng)))[0]]

    def _drawn_at_once(self, count: int) -> int:
        """Return how many of `count` samples one call of `sample` draws."""
        return count

    def _one_grid(self) -> dict[str, Any]:
        """Return the options that would put every sample on a grid of `shape`."""
        return {}

    def _redraw(self, like: list[Problem], rng: np.random.Generator) -> list[Problem]:
        """Return as many new samples as `like` holds. A subclass may make them on its device."""
        return self._draw(sum(map(len, like)), rng)

    def _splits(self, seed: int, wanted: Collection[Split] = SPLITS) -> dict[Split, list[Samples]]:
        if self.dim not in (None, len(self.shape)):
            raise InputError(
                f"case.dim is {self.dim}, and case.resolution has {len(self.shape)} numbers. Make "
                "them agree."
            )
        # Pydantic does not check the options of a subclass that is a plain dataclass.
        for split in SPLITS:
            if (
                not isinstance(count := getattr(self, f"{split}_samples"), Integral)
                or int(count) < 1
            ):
                raise InputError(
                    f"case.{split}_samples must be a whole number from 1, not {count}."
                )
        if self.resample not in (True, False):
            raise InputError(f"case.resample must be true or false, not {self.resample!r}.")
        check_nodal_shape(self.shape)  # before anything is allocated
        counts = self.train_samples, self.validation_samples, self.test_samples
        streams = np.random.default_rng(seed).spawn(len(SPLITS))
        return {
            split: [*self._draw(count, rng)]
            for split, count, rng in zip(SPLITS, counts, streams, strict=True)
            if split in wanted
        }
