"""The data module: problems, their labels where needed, and the order of the batches."""

import io
import time
from collections.abc import Iterable, Iterator, Sequence
from itertools import count, islice
from typing import Any

import numpy as np
import torch
from lightning import LightningDataModule

from dcrm._files.stream import Samples
from dcrm._grid.problem import Problem, spans
from dcrm._solvers.driver import Driver
from dcrm._support.errors import InputError
from dcrm.cases._base import Case, Source, Split

EVALUATION_NODES = 2**17
#: The number of the pass, the group, and the samples of it.
Turn = tuple[int, int, list[int]]


def head(groups: Iterable[Samples], samples: int) -> list[Problem]:
    """The first so many samples."""
    taken = []
    for group in groups:
        if samples > 0:
            taken.append(group[:samples])
        samples -= len(group)
    return taken


class ProblemData(LightningDataModule):
    """A case's training, validation and test problems, as a Lightning data module.

    Which samples a step gets depends on the seed and the step's number alone, so a resumed run
    needs no loader state, and any number of processes share out the same batches.

    Args:
        case: One of `dcrm.cases`, or a `Case` of your own.
        seed: It sets the samples and their order.
        batch_size: The samples of one step, over all processes.

    Examples:
        >>> case = dcrm.cases.Darcy(resolution=17, train_samples=8, test_samples=4)
        >>> data = dcrm.training.ProblemData(case, batch_size=4)
    """

    def __init__(self, case: Source, *, seed: int = 0, batch_size: int = 2) -> None:
        super().__init__()
        if not isinstance(case, Source):
            raise InputError(f"case must be one of dcrm.cases, not a {type(case).__name__}.")
        if not isinstance(batch_size, int) or batch_size < 1:
            raise InputError(f"batch_size must be a whole number from 1, not {batch_size!r}.")
        self.case, self.seed, self.batch_size = case, seed, batch_size
        self._splits = case._splits(seed)
        #: The steps of what Lightning calls an epoch. None makes it a pass over the samples.
        self._interval: int | None = None
        self._label_seconds = 0.0
        self._solver = Driver(case.physics)
        # The number of training samples that the solver labels; None for all, and for validation.
        self._to_label: int | None = 0
        self._fresh: tuple[int, list[Samples]] | None = None

    def __getstate__(self) -> dict[str, Any]:
        """A spawned process would get each tensor by a file of its own, and run out of those."""
        packed = io.BytesIO()
        torch.save(self._splits, packed)
        return vars(self) | {"_splits": packed.getvalue(), "_fresh": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        splits = torch.load(io.BytesIO(state["_splits"]), weights_only=False)
        vars(self).update(state | {"_splits": splits})

    def _samples(self, split: Split) -> int:
        return sum(map(len, self._splits[split]))

    @property
    def _batches_a_pass(self) -> int:
        return sum(-(-len(group) // self.batch_size) for group in self._splits["train"])

    def _labelled(self, problem: Problem) -> Problem:
        return problem if problem.labelled else problem.with_solution(self._solver.labels(problem))

    def _plan_labels(self, samples: int | None) -> None:
        """Set apart the training samples that are to be labelled. None is all."""
        given = any(group.labelled for group in self._splits["train"])
        self._to_label = 0 if given and samples is not None else samples
        self._splits["train"] = self._parted(self._splits["train"])

    def _parted(self, groups: Sequence[Samples]) -> list[Samples]:
        parts: list[Samples] = []
        left = self._to_label or 0
        for group in groups:
            parts += (
                [group[:left], group.some(slice(left, None))] if 0 < left < len(group) else [group]
            )
            left -= len(group)
        return parts

    def _make_labels(self) -> None:
        """Streams are left to be solved a batch at a time."""
        start, left = time.perf_counter(), self._to_label
        for split in ("train", "validation") if left is None else ("train",):
            groups = self._splits[split] = list(self._splits[split])
            for index, group in enumerate(groups):
                if (left is None and isinstance(group, Problem)) or (left or 0) > 0:
                    groups[index] = self._labelled(group[:])
                left = left and left - len(group)
        self._label_seconds += (time.perf_counter() - start) * (self._to_label != 0)

    def _ready(self, problem: Problem) -> Problem:
        if self._to_label is not None or problem.labelled:
            return problem
        start = time.perf_counter()
        problem = self._labelled(problem)
        self._label_seconds += time.perf_counter() - start
        return problem

    def _training_set(self, number: int) -> list[Samples]:
        """With `resample`, each pass after the first draws anew all but the few with labels."""
        fixed = self._splits["train"]
        if not (number and isinstance(self.case, Case) and self.case.resample):
            return fixed
        if self._fresh is None or self._fresh[0] != number:
            rng = np.random.default_rng([self.seed, number, 2])
            drawn = self._parted(self.case._draw(self._samples("train"), rng))
            if list(map(len, drawn)) != list(map(len, fixed)):
                raise InputError("To be resampled, a case must return as many samples as asked.")
            pairs = zip(fixed, drawn, strict=True)
            self._fresh = number, [a if self._to_label and a.labelled else b for a, b in pairs]
        return self._fresh[1]

    def _pass(self, number: int) -> list[Turn]:
        """Every training sample once. A last short batch is filled from the start."""
        rng = np.random.default_rng([self.seed, number, 1])
        turns = []
        for index, group in enumerate(self._splits["train"]):
            shape = -(-len(group) // self.batch_size), self.batch_size
            rows = np.resize(rng.permutation(len(group)), shape).tolist()
            turns += [(number, index, row) for row in rows]
        return [turns[k] for k in rng.permutation(len(turns))]

    def _turns_from(self, start: int) -> Iterator[Turn]:
        first, skip = divmod(start, self._batches_a_pass)
        return islice((turn for k in count(first) for turn in self._pass(k)), skip, None)

    def _check_processes(self, processes: int) -> None:
        if self.batch_size % processes:
            raise InputError(
                f"batch_size={self.batch_size} is the global batch, and cannot be shared equally "
                f"by {processes} processes. Set it to a multiple of {processes}."
            )

    def train_dataloader(self) -> Iterable[Problem]:
        return _Pass(self) if self._interval is None else _Interval(self)

    def val_dataloader(self) -> Iterable[Problem]:
        return _Whole(self, "validation")

    def test_dataloader(self) -> Iterable[Problem]:
        return _Whole(self, "test")

    def transfer_batch_to_device(
        self, batch: Problem, device: torch.device, dataloader_idx: int
    ) -> Problem:
        """Evaluation stays in float64 on the CPU, and only the network's input is moved."""
        assert self.trainer is not None
        module: Any = self.trainer.lightning_module
        return batch.to(device, module.operator.weight.dtype) if self.trainer.training else batch


class _Interval:
    """The batches up to the next evaluation. Of no set length, so that the last is one too."""

    def __init__(self, data: ProblemData) -> None:
        assert data.trainer is not None
        self.data, self.trainer = data, data.trainer
        data._check_processes(self.trainer.world_size)

    def _count(self) -> int:
        interval, trainer = self.data._interval or 1, self.trainer
        steps = min(
            interval - trainer.global_step % interval, trainer.max_steps - trainer.global_step
        )
        return steps * trainer.accumulate_grad_batches

    def _start(self) -> int:
        return self.trainer.global_step * self.trainer.accumulate_grad_batches

    def __iter__(self) -> Iterator[Problem]:
        data, trainer = self.data, self.trainer
        for number, index, samples in islice(data._turns_from(self._start()), self._count()):
            group = data._training_set(number)[index]
            mine = samples[trainer.global_rank :: trainer.world_size]
            yield data._ready(group[:1] if len(group) == 1 else group[mine])


class _Pass(_Interval):
    def __len__(self) -> int:
        return self.data._batches_a_pass

    def _count(self) -> int:
        return len(self) - self._start() % len(self)

    def _start(self) -> int:
        each = self.trainer.accumulate_grad_batches
        passes, steps = divmod(self.trainer.global_step, -(-len(self) // each))
        return passes * len(self) + steps * each


class _Whole:
    """Every process is handed every batch, so that they keep in step."""

    def __init__(self, data: ProblemData, split: Split) -> None:
        self.data, self.split = data, split

    def __len__(self) -> int:
        groups = self.data._splits[self.split]
        return sum(len(spans(len(group), group.grid, EVALUATION_NODES)) for group in groups)

    @torch.inference_mode(False)  # a user's energy is differentiated even in testing
    def __iter__(self) -> Iterator[Problem]:
        for group in self.data._splits[self.split]:
            yield from group.batches(EVALUATION_NODES)
