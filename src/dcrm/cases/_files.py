"""Training on a user's own files."""

import hashlib
from collections import defaultdict
from collections.abc import Collection, Iterator
from dataclasses import field
from pathlib import Path
from typing import Literal

import numpy as np
from pydantic.dataclasses import dataclass

from dcrm._api.setting import Setting
from dcrm._files.dataset import Dataset
from dcrm._files.options import Reading
from dcrm._files.stream import Samples, Stream
from dcrm._grid.grid import Grid
from dcrm._grid.intake.arrays import joined
from dcrm._grid.problem import Problem
from dcrm._support.errors import InputError
from dcrm._support.options import STRICT, Count
from dcrm.cases._base import SPLITS, Source, Split

# In float64. Gathering and splitting the samples takes three times as much for a moment.
_MOST_BYTES_HELD = 2**28
# The grid, whether there are labels, the inputs by cell, and all fields.
_Kind = tuple[Grid, bool, frozenset[str], frozenset[str]]


@dataclass(frozen=True, kw_only=True, config=STRICT)
class Files(Source):
    """The samples of a file or folder, split at random by the seed.

    A single input serves as all three splits, as in the paper's case 1. Otherwise a sample that
    repeats a training input is left out of the validation and test sets.

    Args:
        path: The file or folder.
        physics: The equation; by default `Poisson()`.
        resolution: Always None, as the files decide it.
        resample: Always False, as files hold no further samples to draw.
        read: The options for reading, by name, as for `dcrm.read`.
        train_samples: By default, all that the other two leave.
        validation_samples: By default, a tenth.
        test_samples: By default, a tenth.
        stream: Whether to read each batch when it is needed. None does so past 256 MB of fields.

    Examples:
        >>> np.savez("loads.npz", f=np.ones((20, 9, 9)))
        >>> case = dcrm.cases.Files(path="loads.npz", read={"keys": {"source": "f"}})
    """

    path: Path
    read: Reading = field(default_factory=Reading)
    resolution: None = None
    resample: Literal[False] = False
    train_samples: Count | None = None
    validation_samples: Count | None = None
    test_samples: Count | None = None
    stream: bool | None = None

    def _read(self, setting: Setting | None = None) -> tuple[list[Samples], np.ndarray]:
        """Return all samples, in groups of one kind, and a digest of each in that order.

        `setting` gives what the files leave out.
        """
        dataset = Dataset([self.path], self.physics, self.read, setting=setting)
        print(dataset.account())
        streams = dataset.size > _MOST_BYTES_HELD if self.stream is None else self.stream
        if streams:
            print(f"Its {dataset.size / 1e6:,.0f} MB of fields are read a batch at a time.")
        return _gathered(dataset, streams)

    def _counts(self, total: int, wanted: Collection[Split]) -> dict[Split, int]:
        """Return how many of the `total` samples each split asks for."""
        test = self.test_samples or max(1, total // 10) if "test" in wanted else 0
        validation = self.validation_samples or max(1, total // 10)
        train = self.train_samples or max(1, total - test - validation)
        return {"train": train, "validation": validation, "test": test}

    def _splits(self, seed: int, wanted: Collection[Split] = SPLITS) -> dict[Split, list[Samples]]:
        groups, digests = self._read()
        if len(set(digests.tolist())) == 1:
            print("There is one distinct input, so it is trained, validated and tested on.")
            return dict.fromkeys(SPLITS, groups)

        total = len(digests)
        train, validation, test = self._counts(total, wanted).values()
        if train + validation + test > total:
            raise InputError(
                f"{self.path} holds {total} samples, too few for {train} to train on, {validation} "
                f"to validate and {test} to test. Add samples, or lower case.train_samples, "
                "case.validation_samples or case.test_samples."
            )
        order = np.random.default_rng(seed).permutation(total)
        spans = (test + validation, test + validation + train), (test, test + validation), (0, test)
        chosen = {
            split: (low <= order) & (order < high)
            for split, (low, high) in zip(SPLITS, spans, strict=True)
        }
        chosen = _without_repeats(self.path, digests, chosen)
        ends = np.cumsum([len(group) for group in groups])
        return {
            split: [
                group.some(np.flatnonzero(chosen).tolist())
                for group, chosen in zip(groups, np.split(flags, ends), strict=False)
                if chosen.any()
            ]
            for split, flags in chosen.items()
        }


def _gathered(dataset: Dataset, streams: bool) -> tuple[list[Samples], np.ndarray]:
    """Like samples in groups, and each sample's digest in that order. All are checked."""
    held: dict[_Kind, list[Problem]] = defaultdict(list)
    numbers: dict[_Kind, list[int]] = defaultdict(list)
    digests: list[bytes] = []
    masked, labelled = set(), 0
    for _, problem in dataset:
        fields = frozenset(problem.fields) - {"mask"}
        key = problem.grid, problem.labelled, problem.by_cell, fields
        numbers[key] += range(len(digests), len(digests) + len(problem))
        digests += digests_of(problem)
        labelled += len(problem) * problem.labelled
        if "mask" in problem.fields:
            masked.add(key)
        if not streams:
            held[key].append(problem)
    if 0 < labelled < len(digests):
        print(f"{labelled:,} of the {len(digests):,} samples have labels.")
    groups: list[Samples] = [
        Stream(dataset, np.array(indices), *key[:2], key in masked)
        if streams
        else joined(held.pop(key))
        for key, indices in numbers.items()
    ]
    return groups, np.array(digests)[np.concatenate(list(numbers.values()))]


def digests_of(problem: Problem) -> Iterator[bytes]:
    """Yield a hash of each sample's inputs."""
    for index in range(len(problem)):
        digest = hashlib.sha256(str(problem.grid).encode())
        for name, values in sorted(problem.fields.items()):
            sample = values[index % len(values)]
            if name != "mask" or not sample.all():
                digest.update((sample + 0).contiguous().numpy().data)
        yield digest.digest()


def _without_repeats(
    path: Path, digests: np.ndarray, chosen: dict[Split, np.ndarray]
) -> dict[Split, np.ndarray]:
    """Return each split's flags, less the samples whose inputs are in an earlier split too.

    Those would make the later split's error look smaller than it is.
    """
    kept, earlier = {}, np.zeros(len(digests), bool)
    for split, flags in chosen.items():
        kept[split] = flags & ~np.isin(digests, digests[earlier])
        if flags.any() and not kept[split].any():
            raise InputError(
                f"{path}: Every {split} sample repeats the input of an earlier split, so its "
                "errors would be no independent measure. Remove the duplicates."
            )
        if repeats := int(flags.sum() - kept[split].sum()):
            print(f"{repeats:,} {split} samples repeat an earlier split's, and are left out.")
        earlier |= flags
    return kept
