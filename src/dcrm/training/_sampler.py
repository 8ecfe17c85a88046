"""The order of the training batches, which depends only on the seed and the step's number."""

from collections.abc import Iterator, Sequence
from math import ceil
from typing import Any, NamedTuple

import numpy as np
from lightning import Trainer
from torch.utils.data import DistributedSampler

from dcrm._support.errors import InputError


class Selection(NamedTuple):
    """The samples of one batch. They come from one group, as a batch must lie on one grid."""

    pass_number: int
    group: int
    samples: list[int]


def batches_per_pass(group_sizes: Sequence[int], batch_size: int) -> int:
    return sum(ceil(size / batch_size) for size in group_sizes)


def check_shared_equally(batch_size: int, processes: int) -> None:
    if batch_size % processes:
        raise InputError(
            f"batch_size={batch_size} is the global batch, and cannot be shared equally by "
            f"{processes} processes. Set it to a multiple of {processes}."
        )


class StepSampler(DistributedSampler[Selection]):
    """Yields one epoch of batches, starting with those of the trainer's current step.

    A resumed run therefore needs no state from its loader. Each process takes an equal share of
    every batch, so any number of processes train on the same batches.

    An epoch is one pass over the samples, rounded up to whole optimiser steps if gradients are
    accumulated. With no trainer, each iteration yields the next pass.

    It is a `DistributedSampler` so that Lightning does not wrap it in one, and share it out again.
    """

    def __init__(
        self, group_sizes: Sequence[int], batch_size: int, seed: int, trainer: Trainer | None
    ) -> None:
        self._pass_length = batches_per_pass(group_sizes, batch_size)
        processes, rank = (trainer.world_size, trainer.global_rank) if trainer else (1, 0)
        check_shared_equally(batch_size, processes)
        batches: Any = range(self._pass_length)
        super().__init__(batches, processes, rank, seed=seed)
        self._group_sizes, self._batch_size, self._trainer = group_sizes, batch_size, trainer
        self._batches_per_step = trainer.accumulate_grad_batches if trainer else 1

    def __len__(self) -> int:
        return ceil(self._pass_length / self._batches_per_step) * self._batches_per_step

    def __iter__(self) -> Iterator[Selection]:
        if self._trainer is None:
            first, self.epoch = self.epoch * len(self), self.epoch + 1
        else:
            first = self._trainer.global_step * self._batches_per_step
        order: list[Selection] = []
        for number in range(first, first + len(self)):
            pass_number, index = divmod(number, self._pass_length)
            if index == 0 or not order:
                order = self._shuffled(pass_number)
            yield order[index]

    def _shuffled(self, pass_number: int) -> list[Selection]:
        """Return the batches of one pass. A group's last batch is filled up from its first."""
        rng = np.random.default_rng([self.seed, pass_number, 1])
        batches = []
        for group, size in enumerate(self._group_sizes):
            shape = ceil(size / self._batch_size), self._batch_size
            rows = np.resize(rng.permutation(size), shape)[:, self.rank :: self.num_replicas]
            batches += [Selection(pass_number, group, row) for row in rows.tolist()]
        return [batches[k] for k in rng.permutation(len(batches))]
