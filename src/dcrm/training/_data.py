"""The LightningDataModule."""

import io
import os
from collections.abc import Sequence
from typing import Any, Self

import torch
from lightning import LightningDataModule, Trainer
from torch.utils.data import DataLoader, DistributedSampler

from dcrm._files.stream import Samples
from dcrm._grid.problem import Problem
from dcrm._support.errors import InputError
from dcrm.cases._base import Source
from dcrm.cases._splitting import splits_of
from dcrm.training._datasets import (
    OBJECTIVE,
    EvaluationBatch,
    EvaluationSet,
    Labeller,
    TrainingSet,
    first_samples,
    moved_if_fitting,
)
from dcrm.training._evaluation import evaluation_device
from dcrm.training._sampler import StepSampler, batches_per_pass

# The sampler lists every sample of a batch, even where the case has just one.
_LARGEST_BATCH = 2**20


class ProblemData(LightningDataModule):
    """A case's training, validation and test problems, as a LightningDataModule.

    Which samples a step gets depends only on the seed and the step's number. So a resumed run needs
    no loader state, and any number of processes share out the same batches. On a GPU, the training
    and validation samples stay in its memory if they fit.

    Args:
        case: One of `dcrm.cases`, or a `Case` of your own.
        seed: It sets the order of the batches and the dropout of each step.
        batch_size: The number of samples in one step, over all processes.
        sample_seed: It sets the samples. None uses `seed`.
        test_path: A file or folder whose samples replace the case's test set.

    Examples:
        >>> case = dcrm.cases.Darcy(resolution=17, train_samples=8, test_samples=4)
        >>> data = dcrm.training.ProblemData(case, batch_size=4)
        >>> next(iter(data.train_dataloader())).fields["coefficient"].shape
        torch.Size([4, 1, 17, 17])
    """

    def __init__(
        self,
        case: Source,
        *,
        seed: int = 0,
        batch_size: int = 2,
        sample_seed: int | None = None,
        test_path: str | os.PathLike[str] | None = None,
    ) -> None:
        super().__init__()
        if not isinstance(case, Source):
            raise InputError(f"case must be one of dcrm.cases, not a {type(case).__name__}.")
        if not isinstance(batch_size, int) or batch_size < 1:
            raise InputError(f"batch_size must be a whole number from 1, not {batch_size!r}.")
        if batch_size > _LARGEST_BATCH:
            raise InputError(
                f"batch_size={batch_size} is past the limit of {_LARGEST_BATCH:,}. Lower it."
            )
        self.case, self.seed, self.batch_size = case, seed, batch_size
        self.test_path = test_path
        self._passes: StepSampler | None = None
        sample_seed = seed if sample_seed is None else sample_seed
        splits = splits_of(case, sample_seed, test_path)
        self.training_set = TrainingSet(case, splits["train"], sample_seed)
        self.validation_groups, self.test_groups = splits["validation"], splits["test"]
        #: The labelled samples behind the error curves, by the prefix of their metrics.
        self.monitored: dict[str, list[Problem]] = {}
        #: Solves for labels that only measure errors, and so are no cost of the method.
        self.reference = Labeller(case.physics)

    @property
    def batches_per_pass(self) -> int:
        return batches_per_pass(self._group_sizes, self.batch_size)

    @property
    def _group_sizes(self) -> list[int]:
        return [len(group) for group in self.training_set.groups]

    def label(self, count: int | None) -> None:
        """Solve for the labels of `count` training samples. None labels validation's too."""
        self.training_set.label(count)
        self._passes = None  # the groups may have been cut
        if count is None:
            self.validation_groups = [
                self.training_set.labeller(group) if isinstance(group, Problem) else group
                for group in self.validation_groups
            ]

    def monitor(self, count: int) -> None:
        """Measure errors in validation: on its own samples, and on `count` of each other split.

        A validation set that is streamed from files is cut to `count` too.
        """
        is_streamed = not all(isinstance(group, Problem) for group in self.validation_groups)
        validation_count = count if is_streamed else sum(map(len, self.validation_groups))
        test_name = "test" if count >= sum(map(len, self.test_groups)) else "test_subset"
        sets = {
            "train": first_samples(self.training_set.groups, count),
            "val": first_samples(self.validation_groups, validation_count),
            test_name: first_samples(self.test_groups, count),
        }
        self.monitored = {name: list(map(self.reference, each)) for name, each in sets.items()}

    def train_dataloader(self) -> DataLoader[Problem]:
        trainer = self.trainer
        if trainer is None or trainer.state.finished:
            # All loaders then share one sampler, so each of them yields the next pass.
            self._passes = self._passes or self._sampler(None)
            self.training_set.place(torch.device("cpu"), torch.float64)
            return DataLoader(self.training_set, batch_size=None, sampler=self._passes)
        dtype = torch.float64 if trainer.precision == "64-true" else torch.float32
        self.training_set.place(trainer.strategy.root_device, dtype)
        return DataLoader(self.training_set, batch_size=None, sampler=self._sampler(trainer))

    def _sampler(self, trainer: Trainer | None) -> StepSampler:
        return StepSampler(self._group_sizes, self.batch_size, self.seed, trainer)

    def val_dataloader(self) -> DataLoader[EvaluationBatch]:
        sets: dict[str, Sequence[Samples]] = {OBJECTIVE: self.validation_groups, **self.monitored}
        if self.trainer is not None:
            device = evaluation_device(self.trainer.strategy.root_device)
            sets = {
                k: moved_if_fitting(groups, device, torch.float64) or groups
                for k, groups in sets.items()
            }
        needs_labels = self.training_set.labelled_count is None
        labellers = {OBJECTIVE: self.training_set.labeller} if needs_labels else None
        return _whole_loader(EvaluationSet(sets, labellers))

    def test_dataloader(self) -> DataLoader[EvaluationBatch]:
        return _whole_loader(EvaluationSet({"test": self.test_groups}, {"test": self.reference}))

    def predict_dataloader(self) -> DataLoader[EvaluationBatch]:
        """Return the test samples, with no labels solved for."""
        return _whole_loader(EvaluationSet({"test": self.test_groups}))

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        """Share the samples with the copy of the module that a weight average keeps."""
        return self

    def __getstate__(self) -> dict[str, Any]:
        """Pack the samples as bytes. A spawned process would get an open file for each tensor."""
        packed = io.BytesIO()
        torch.save({name: value for name, value in vars(self).items() if name != "trainer"}, packed)
        return {"trainer": self.trainer, "packed": packed.getvalue()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(torch.load(io.BytesIO(state["packed"]), weights_only=False))
        self.trainer = state["trainer"]


def _whole_loader(batches: EvaluationSet) -> DataLoader[EvaluationBatch]:
    """Return a loader that hands every batch to every process, which evaluates only its share.

    Lightning would otherwise add a sampler that repeats batches to give the processes equal counts.
    """
    sampler = DistributedSampler[EvaluationBatch](batches, num_replicas=1, rank=0, shuffle=False)
    return DataLoader(batches, batch_size=None, sampler=sampler)
