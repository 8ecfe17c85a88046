"""Samples that stay in their files until a batch of them is asked for."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from dcrm._files.dataset import Dataset
from dcrm._grid.grid import Grid
from dcrm._grid.intake.arrays import joined
from dcrm._grid.problem import BATCH_NODES, Problem, spans


@dataclass(frozen=True)
class Stream:
    """Like samples, by their numbers in a data set. Indexing reads them, as a `Problem`."""

    dataset: Dataset
    numbers: np.ndarray
    grid: Grid
    labelled: bool
    #: Whether any of them has a mask. Then all are given one, as in memory.
    masked: bool

    def __len__(self) -> int:
        return len(self.numbers)

    def __getitem__(self, samples: slice | Sequence[int]) -> Problem:
        return joined(self.dataset.read(self.numbers[samples].tolist()), masked=self.masked)

    def batches(self, nodes: int = BATCH_NODES) -> Iterator[Problem]:
        return (self[span] for span in spans(len(self), self.grid, nodes))

    def some(self, samples: slice | Sequence[int]) -> "Stream":
        return replace(self, numbers=self.numbers[samples])


Samples = Problem | Stream
