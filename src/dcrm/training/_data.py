"""The data module: problems, their labels where needed, and the order of the batches."""

import time
from collections.abc import Iterator, Sequence
from itertools import count, islice

import numpy as np
import torch
from lightning import LightningDataModule

from dcrm._core.problem import Problem
from dcrm._solvers.reference import ReferenceSolver
from dcrm.cases._base import Source, Split

Batch = tuple[int, list[int]]


def head(problems: Sequence[Problem], samples: int) -> list[Problem]:
    """The first so many samples."""
    taken = []
    for problem in problems:
        if samples > 0:
            taken.append(problem[:samples])
        samples -= len(problem)
    return taken


class ProblemData(LightningDataModule):
    """What Lightning calls an epoch is here the steps from one checkpoint to the next.

    Which samples a step gets depends on the seed and the step's number alone, so a resumed run
    needs no loader state, and any number of processes share out the same batches.
    """

    def __init__(self, case: Source, *, seed: int, batch_size: int) -> None:
        super().__init__()
        self.splits = case._splits(seed)
        self.seed = seed
        self.batch_size = batch_size
        self.interval = 1
        self.label_seconds = 0.0
        self._solver = ReferenceSolver(case.physics)

    def samples(self, split: Split) -> int:
        return sum(map(len, self.splits[split]))

    @property
    def batches_a_pass(self) -> int:
        return sum(-(-len(problem) // self.batch_size) for problem in self.splits["train"])

    def labelled(self, problems: Sequence[Problem]) -> list[Problem]:
        return [p if p.solution is not None else p.with_solution(self._solver(p)) for p in problems]

    def label_for_training(self) -> None:
        start = time.perf_counter()
        for split in ("train", "validation"):
            self.splits[split] = self.labelled(self.splits[split])
        self.label_seconds = time.perf_counter() - start

    def _pass(self, number: int) -> list[Batch]:
        """Every training sample once. A last short batch is filled from the start."""
        rng = np.random.default_rng([self.seed, number, 1])
        batches = []
        for group, problem in enumerate(self.splits["train"]):
            shape = -(-len(problem) // self.batch_size), self.batch_size
            batches += [
                (group, row) for row in np.resize(rng.permutation(len(problem)), shape).tolist()
            ]
        return [batches[k] for k in rng.permutation(len(batches))]

    def batches_from(self, start: int) -> Iterator[Batch]:
        first, skip = divmod(start, self.batches_a_pass)
        return islice((batch for k in count(first) for batch in self._pass(k)), skip, None)

    def train_dataloader(self) -> "_Interval":
        return _Interval(self)

    def transfer_batch_to_device(
        self, batch: Problem, device: torch.device, dataloader_idx: int
    ) -> Problem:
        assert self.trainer is not None
        return batch.to(device, next(self.trainer.lightning_module.parameters()).dtype)


class _Interval:
    def __init__(self, data: ProblemData) -> None:
        self.data = data

    def __iter__(self) -> Iterator[Problem]:
        data, trainer = self.data, self.data.trainer
        assert trainer is not None
        done, each = trainer.global_step, trainer.accumulate_grad_batches
        steps = min(data.interval, trainer.max_steps - done)
        for group, samples in islice(data.batches_from(done * each), steps * each):
            problem = data.splits["train"][group]
            mine = samples[trainer.global_rank :: trainer.world_size]
            yield problem if len(problem) == 1 else problem[mine]
