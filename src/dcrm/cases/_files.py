"""Training on a user's own files."""

import hashlib
from collections import defaultdict
from dataclasses import field
from pathlib import Path

import numpy as np
import torch
from pydantic.dataclasses import dataclass

from dcrm._core.errors import InputError, warn
from dcrm._core.options import STRICT, Count
from dcrm._core.problem import Problem
from dcrm._files.dataset import Dataset
from dcrm._files.options import Reading
from dcrm._intake.arrays import joined
from dcrm.cases._base import SPLITS, Source, Split


@dataclass(frozen=True, kw_only=True, config=STRICT)
class Files(Source):
    """The samples of a file or folder, held in memory and split at random by the seed.

    A count left out is a tenth of the samples for validation and for testing, and the rest for
    training. A single sample serves as all three, as in the paper's case 1.
    """

    path: Path
    read: Reading = field(default_factory=Reading)
    resolution: None = None  # the files decide it
    train_samples: Count | None = None
    validation_samples: Count | None = None
    test_samples: Count | None = None

    def _splits(self, seed: int) -> dict[Split, list[Problem]]:
        alike = defaultdict(list)
        dataset = Dataset([self.path], self.physics, self.read)
        print(dataset.account())
        for _, problem in dataset:
            fields = frozenset(problem.fields) - {"mask"}
            alike[problem.grid, problem.by_cell, fields, problem.solution is None].append(problem)
        groups = [joined(alike.pop(key)) for key in list(alike)]
        total = sum(map(len, groups))
        if total == 1:
            return dict.fromkeys(SPLITS, groups)

        test = self.test_samples or max(1, total // 10)
        validation = self.validation_samples or max(1, total // 10)
        train = self.train_samples or max(1, total - test - validation)
        if train + validation + test > total:
            raise InputError(
                f"{self.path} holds {total} samples, too few for {train} to train on, {validation} "
                f"to validate and {test} to test. Add samples, or lower case.train_samples, "
                "case.validation_samples or case.test_samples."
            )
        order = torch.from_numpy(np.random.default_rng(seed).permutation(total))
        ranks = order.split([len(group) for group in groups])
        spans = (test + validation, test + validation + train), (test, test + validation), (0, test)
        splits = {
            split: [
                group[chosen]
                for group, rank in zip(groups, ranks, strict=True)
                if (chosen := ((low <= rank) & (rank < high)).nonzero()[:, 0].tolist())
            ]
            for split, (low, high) in zip(SPLITS, spans, strict=True)
        }
        _warn_of_repeats(self.path, splits)
        return splits


def _warn_of_repeats(path: Path, splits: dict[Split, list[Problem]]) -> None:
    """A sample that is in two splits makes the later one's error look smaller than it is."""
    homes = defaultdict(set)
    for split, problems in splits.items():
        for problem in problems:
            for index in range(len(problem)):
                digest = hashlib.sha256(str(problem.grid).encode())
                for _, values in sorted(problem.fields.items()):
                    digest.update((values[index % len(values)] + 0).contiguous().numpy().data)
                homes[digest.digest()].add(split)
    if shared := [names for names in homes.values() if len(names) > 1]:
        names = " and ".join(split for split in SPLITS if any(split in own for own in shared))
        warn(
            f"{path}: {len(shared):,} of its inputs occur more than once, in different splits "
            f"({names}), so the errors on those are no independent measure. Remove the duplicates."
        )
