"""Training on a user's own files."""

from collections import defaultdict
from dataclasses import field
from pathlib import Path

import numpy as np
import torch
from pydantic.dataclasses import dataclass

from dcrm._core.errors import InputError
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
        for _, problem in Dataset([self.path], self.physics, self.read):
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
        return {
            split: [
                group[chosen]
                for group, rank in zip(groups, ranks, strict=True)
                if (chosen := ((low <= rank) & (rank < high)).nonzero()[:, 0].tolist())
            ]
            for split, (low, high) in zip(SPLITS, spans, strict=True)
        }
